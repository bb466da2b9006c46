import type { TenancyError } from './errors.ts';

export interface HttpResponse {
  statusCode: number;
  headers: Record<string, string>;
  body: string;
}

const TITLES: Record<number, string> = {
  400: 'Bad Request',
  403: 'Forbidden',
  404: 'Not Found',
  409: 'Conflict',
  413: 'Content Too Large',
  500: 'Internal Server Error',
  503: 'Service Unavailable',
  504: 'Gateway Timeout',
};

/** The error as an RFC 9457 answer. */
export function problemResponse({ statusCode, code, message, headers }: TenancyError): HttpResponse {
  return {
    statusCode,
    headers: { 'content-type': 'application/problem+json', 'cache-control': 'no-store', ...headers },
    body: JSON.stringify({
      type: 'about:blank',
      title: TITLES[statusCode],
      status: statusCode,
      code,
      detail: message,
    }),
  };
}
