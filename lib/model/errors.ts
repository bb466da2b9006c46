const STATUS = {
  tenant_missing: 400,
  domain_invalid: 400,
  tenant_ambiguous: 400,
  request_invalid: 400,
  tenant_forbidden: 403,
  tenant_suspended: 403,
  tenant_unknown: 404,
  schema_unknown: 404,
  not_found: 404,
  domain_taken: 409,
  state_conflict: 409,
  idempotency_mismatch: 409,
  request_too_large: 413,
  tenant_unavailable: 503,
  no_answer: 504,

  // Faults of the program, not of its caller.
  option_invalid: 500,
  scope_missing: 500,
  scope_ended: 500,
  client_released: 500,
  client_crossed: 500,
  cursor_open: 500,
  source_unknown: 500,
  transaction_crossed: 500,
  transaction_rolled_back: 500,
  internal_error: 500,
} as const;

export type ErrorCode = keyof typeof STATUS;

/**
 * Every error of tenantdb's own. `message` is fit to show to a caller; what only an operator should see, such
 * as a host name, stays in `cause`.
 */
export class TenancyError extends Error {
  override readonly name = 'TenancyError';
  readonly code: ErrorCode;
  /** Read by Middy's error handler, as are `expose` and `headers`. */
  readonly statusCode: number;
  readonly expose: boolean;
  readonly headers: Record<string, string>;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
    this.statusCode = STATUS[code];
    this.expose = this.statusCode !== 500;
    this.headers = this.statusCode === 503 ? { 'retry-after': '1' } : {};
  }
}

/** The `code` of an error from tenantdb, PostgreSQL (a SQLSTATE) or Node. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function messageOf(error: unknown): string {
  const message = (error as { message?: unknown } | null | undefined)?.message;
  return typeof message === 'string' ? message || (codeOf(error) ?? '') : String(error);
}

/** Someone else's text, made safe to put in a message: short, quoted, and with nothing a terminal obeys. */
export function quote(text: unknown): string {
  const whole = String(text);
  const short = whole.length > 80 ? `${whole.slice(0, 80)}…` : whole;
  return JSON.stringify(short).replace(
    /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu,
    (hidden) => `\\u{${hidden.codePointAt(0)?.toString(16)}}`,
  );
}
