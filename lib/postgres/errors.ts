import { codeOf, messageOf } from '../model/errors.ts';

/** No connection could be made, or it broke. Trying again later can help. */
export class Unreachable extends Error {
  override readonly name = 'Unreachable';
  readonly code?: string;

  constructor(where: string, cause: unknown) {
    super(`Cannot reach ${where}: ${messageOf(cause)}`, { cause });
    this.code = codeOf(cause);
  }
}

/** Another worker held the database's lock for the whole wait. */
export class DatabaseBusy extends Error {
  override readonly name = 'DatabaseBusy';
}

/** A migration file or folder that cannot be run as it is. */
export class FileRefused extends Error {
  override readonly name = 'FileRefused';

  constructor(file: string, line: number | undefined, reason: string) {
    super(`${file}${line ? `:${line}` : ''}: ${reason}`);
  }
}

export interface FailureDetails {
  schema?: string;
  migration?: string;
  line?: number;
  /** PostgreSQL's SQLSTATE. */
  code?: string;
}

/**
 * PostgreSQL refused a statement, or the files disagree with a database's history. It has no `cause`, because
 * errors get logged, and the detail of a PostgreSQL error can quote the tenant's rows.
 */
export class MigrationFailed extends Error {
  override readonly name = 'MigrationFailed';
  readonly schema?: string;
  readonly migration?: string;
  readonly line?: number;
  readonly code?: string;

  constructor(message: string, details: FailureDetails = {}) {
    super(message);
    this.schema = details.schema;
    this.migration = details.migration;
    this.line = details.line;
    this.code = details.code;
  }
}

export const WRONG_PASSWORD = '28P01';
export const TOO_MANY_CONNECTIONS = '53300';
export const QUERY_CANCELED = '57014';
export const UNDEFINED_OBJECT = '42704';
