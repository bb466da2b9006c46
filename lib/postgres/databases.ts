import pg from 'pg';
import { codeOf } from '../model/errors.ts';
import type { RoleLimits } from '../model/settings.ts';
import { changeCatalog } from './connection.ts';
import { limitStatements } from './limits.ts';
import { changeRole, passwordLiteral, refuseLogin, setPassword } from './logins.ts';
import { appRole, keeperRole, ownerRole } from './names.ts';
import { unpublish } from './replication/publication.ts';
import { unsubscribe } from './replication/subscription.ts';
import type { AdminSession } from './session.ts';

const id = pg.escapeIdentifier;

const DUPLICATE_ROLE = '42710';
const DUPLICATE_DATABASE = '42P04';
const STILL_REFERRED_TO = '2BP01';

/** Makes the roles and an empty database that only they can connect to. `migrate` adds the rest. */
export async function createDatabase(
  session: AdminSession,
  { password, limits }: { password: string; limits: RoleLimits },
): Promise<void> {
  const { client, name } = session;
  await closeSharedDatabases(client);
  try {
    // One transaction, so the roles exist whole or not at all. Without INHERIT, the admin's REVOKE on the
    // owner's database would only warn.
    await changeCatalog(
      client,
      `create role ${id(ownerRole(name))} nologin;
       grant ${id(ownerRole(name))} to current_user with inherit true, set true;
       create role ${id(appRole(name))} login password ${passwordLiteral(password)};
       ${limitStatements(name, limits)}`,
    );
  } catch (error) {
    if (codeOf(error) !== DUPLICATE_ROLE) throw error;
    await setPassword(session, password);
  }
  await createForRoles(session);
}

/** Replaces the database with an empty one, and leaves the app role's login refused. */
export async function emptyDatabase(session: AdminSession): Promise<void> {
  const { name } = session;
  await dropKeepingRoles(session);
  // The new database starts at `rows`, like any other.
  await changeRole(session, `revoke ${id(ownerRole(name))} from ${id(appRole(name))}`);
  await createForRoles(session);
}

export async function dropDatabase(session: AdminSession): Promise<void> {
  const { client, name } = session;
  await dropKeepingRoles(session);
  for (const role of [keeperRole(name), appRole(name), ownerRole(name)].map(id)) {
    await changeCatalog(client, `drop role if exists ${role}`).catch((error) => {
      // Any tenant can grant this role something in its own database. That must not keep this one from being purged.
      // The role stays, without its password or the mark that names the tenant.
      if (codeOf(error) !== STILL_REFERRED_TO) throw error;
      return changeCatalog(
        client,
        `alter role ${role} nologin password null; comment on role ${role} is null`,
      );
    });
  }
}

async function createForRoles({ client, name }: AdminSession): Promise<void> {
  // Copying the template's files takes a third of the time, but needs two checkpoints. Only a server that never
  // waits for its disk, such as a test's, gets those for free.
  const { rowCount: free } = await client.query("select where pg_catalog.current_setting('fsync') = 'off'");
  try {
    // template0, because anyone connected to template1 would make this fail.
    await changeCatalog(
      client,
      `create database ${id(name)} owner ${id(ownerRole(name))}
       template template0 encoding 'UTF8' allow_connections false ${free ? 'strategy file_copy' : ''}`,
    );
  } catch (error) {
    if (codeOf(error) !== DUPLICATE_DATABASE) throw error;
  }
  await changeCatalog(
    client,
    `revoke all on database ${id(name)} from public;
     grant connect on database ${id(name)} to ${id(appRole(name))};
     do $$ begin
       if has_database_privilege('public', ${pg.escapeLiteral(name)}, 'connect') then
         raise 'The admin could not close database % to other roles.', ${pg.escapeLiteral(name)};
       end if;
     end $$;
     alter database ${id(name)} allow_connections true`,
  );
}

async function dropKeepingRoles(session: AdminSession): Promise<void> {
  await refuseLogin(session);
  // Even FORCE drops no database that has a subscription or an active slot.
  await unsubscribe(session);
  await unpublish(session);
  await session.client.query(`drop database if exists ${id(session.name)} with (force)`);
}

/**
 * By default every login can connect to `postgres` and `template1`, where a tenant's could take the workers' locks.
 * This revokes that, except from logins that are not tenantdb's. It needs the admin to own them, as on RDS.
 */
const closeSharedDatabases = (client: pg.Client) =>
  changeCatalog(
    client,
    `do $$ declare shared name; login name; begin
       for shared in
         select datname from pg_database
         where datname in ('postgres', 'template1', current_database())
           and pg_has_role(datdba, 'usage') and has_database_privilege('public', oid, 'connect')
       loop
         for login in
           select rolname from pg_roles
           where rolcanlogin and not rolsuper and rolname !~ '^db_[0-9a-z]{20}_(app|owner|keeper|sender|receiver)$'
         loop
           execute format('grant connect on database %I to %I', shared, login);
         end loop;
         execute format('revoke connect on database %I from public', shared);
       end loop;
     end $$`,
  );
