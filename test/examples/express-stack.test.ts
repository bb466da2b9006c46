import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { CloudAssembly } from 'aws-cdk-lib/cx-api';
import { Template } from '../cdk/support/template.ts';
import { tempFolder } from '../support/servers.ts';

const EXAMPLE = 'examples/express';
const read = (...path) => readFileSync(join(...path), 'utf8');

test('the app synthesizes with no Docker and no warning, and agrees with its image', () => {
  const cwd = tempFolder();
  cpSync(EXAMPLE, cwd, { recursive: true });
  symlinkSync(resolve('node_modules'), join(cwd, 'node_modules'));
  mkdirSync(join(cwd, '.tenantdb'), { recursive: true });
  for (const name of ['package-lock.json', 'tenantdb-0.2.0.tgz', '.tenantdb/state.json']) {
    writeFileSync(join(cwd, name), '{}');
  }
  const out = join(cwd, 'cdk.out');
  execFileSync(process.execPath, ['--import', resolve('test/support/from-source.ts'), 'bin/app.ts'], {
    cwd,
    env: { CDK_OUTDIR: out, CDK_CONTEXT_JSON: JSON.stringify({ 'aws:cdk:bundling-stacks': [] }) },
  });

  const [artifact] = new CloudAssembly(out).stacks;
  expect(artifact.messages.filter(({ level }) => level !== 'info')).toEqual([]);
  const template = new Template(artifact.template);
  expect(template.before(template.one('ECS::Service').id)).toContain(
    template.one('Custom::TenantdbRollout').id,
  );
  expect(template.settings.appRights).toBe('owner');

  const [{ Environment, Secrets, PortMappings }] = template.one('ECS::TaskDefinition').ContainerDefinitions;
  const authorities = Environment.find(({ Name }) => Name === 'NODE_EXTRA_CA_CERTS').Value;
  expect(read(EXAMPLE, 'Dockerfile')).toContain(`global-bundle.pem ${authorities}\n`);
  expect(read(EXAMPLE, 'src/server.ts')).toContain(`PORT ?? ${PortMappings[0].ContainerPort})`);
  expect(Secrets.map(({ Name }) => Name)).toEqual(['SESSION_SECRET']);

  const [{ source }] = Object.values(JSON.parse(read(out, 'Notes.assets.json')).dockerImages);
  const staged = (...path) => readdirSync(join(out, source.directory, ...path)).sort();
  expect(staged()).toEqual([
    '.dockerignore',
    'Dockerfile',
    'package-lock.json',
    'package.json',
    'src',
    'tenantdb-0.2.0.tgz',
  ]);
  expect(staged('src')).toEqual(readdirSync(join(EXAMPLE, 'src')).sort());
}, 120_000);

test('its package.json names what its server imports, at the versions that are tested', () => {
  const { dependencies, devDependencies } = JSON.parse(read(EXAMPLE, 'package.json'));
  const ours = JSON.parse(read('package.json'));
  expect({ ...ours.dependencies, ...ours.devDependencies }).toMatchObject({
    ...dependencies,
    ...devDependencies,
  });

  const imported = readdirSync(join(EXAMPLE, 'src'))
    .flatMap((file) => [...read(EXAMPLE, 'src', file).matchAll(/ from '(?!\.|node:|tenantdb)(.*)'/g)])
    .map(([, name]) => name);
  expect([...new Set(imported)].sort()).toEqual(Object.keys(dependencies));
});
