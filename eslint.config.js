import { dirname, join, relative, sep } from 'node:path';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

const topFloor = ['cli', 'console', 'local', 'cdk'];
const requestPath = ['routing', 'middleware', 'tenancy', 'tenancy-api', 'hono', 'express', 'fastify'];
const controlPlane = ['control', 'worker', 'admin-api'];

/** Imports point down: each room of `lib`, and the rooms that it must not import. */
const forbidden = {
  'admin-api': [...topFloor, 'worker', 'postgres'],
  worker: [...topFloor, 'admin-api'],
  control: [...topFloor, 'admin-api', 'worker', 'postgres'],
  middleware: [...topFloor, ...controlPlane, 'postgres'],
  routing: [...topFloor, ...controlPlane, 'postgres', 'middleware'],
  postgres: [...topFloor, ...controlPlane, ...requestPath],
  registry: [...topFloor, ...controlPlane, ...requestPath, 'postgres'],
  model: [...topFloor, ...controlPlane, ...requestPath, 'postgres', 'registry'],
};

const lib = join(import.meta.dirname, 'lib');

/** The folder of `lib` that a file is in. For a file directly in `lib`, its own name. */
const roomOf = (file) => relative(lib, file).split(sep)[0].replace(/\.ts$/, '');

// no-restricted-imports sees only the text of a path, and misses import(). This rule resolves the path.
const importsPointDown = {
  meta: { schema: [{ type: 'array' }] },
  create({ filename, options: [rooms], report }) {
    function check({ source }) {
      if (typeof source?.value !== 'string' || !source.value.startsWith('.')) return;
      const room = roomOf(join(dirname(filename), source.value));
      if (room === '..' || rooms.includes(room)) {
        const what = room === '..' ? 'anything outside lib' : `lib/${room}`;
        report({ node: source, message: `Imports point down: ${roomOf(filename)} must not import ${what}.` });
      }
    }
    return {
      'ImportDeclaration, ImportExpression, TSImportType, ExportAllDeclaration, ExportNamedDeclaration':
        check,
    };
  },
};

const keepOut = (files, rooms) => ({ files, rules: { 'rooms/imports-point-down': ['error', rooms] } });

export default defineConfig(
  { ignores: ['dist', '**/cdk.out', 'coverage', '**/.tenantdb'] },
  js.configs.recommended,
  ts.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['{bin,lib,functions,bench,examples}/**/*.{ts,tsx}'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
  },
  {
    files: ['examples/*/test/**'],
    rules: {
      '@typescript-eslint/no-floating-promises': [
        'error',
        { allowForKnownSafeCalls: [{ from: 'package', package: 'node:test', name: 'test' }] },
      ],
    },
  },
  { files: ['test/**'], languageOptions: { globals: globals.jest } },
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true }] } },
  { plugins: { rooms: { rules: { 'imports-point-down': importsPointDown } } } },
  Object.entries(forbidden).map(([room, rooms]) => keepOut([`lib/${room}/**`], rooms)),
  keepOut(['lib/{index,hono,express,fastify}.ts', 'lib/tenancy*.ts'], forbidden.middleware),
);
