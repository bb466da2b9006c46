declare module '*.css';

/** Filled in from the admin API's own table when the page is built. */
declare const ADMIN_ROUTES: Record<string, { method: string; path: string }>;
