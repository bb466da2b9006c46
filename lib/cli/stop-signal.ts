/** Aborts on Ctrl-C and the like. The listeners stay: npm passes Ctrl-C on, so it arrives twice, and the second must not cut the stop short. */
export function stopSignal(): AbortSignal {
  const stopping = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => stopping.abort());
  onLosingNpm(() => stopping.abort());
  return stopping.signal;
}

/** npm runs a command through a shell, which dies of a signal sent to npm without passing it on. */
function onLosingNpm(stop: () => void): void {
  if (!/^[^&]*\btenantdb(\.ts)?( (dev|console)\b[^&]*)?$/.test(process.env.npm_lifecycle_script ?? ''))
    return;
  const parent = process.ppid;
  setInterval(() => process.ppid === parent || stop(), 500).unref();
}
