const MILLISECONDS: Record<string, number> = { ns: 1e-6, us: 1e-3, µs: 1e-3, μs: 1e-3, ms: 1, s: 1e3, m: 6e4, h: 36e5 };
const TERM = /(\d+(?:\.\d*)?|\.\d+)(ns|us|\u00b5s|\u03bcs|ms|s|m|h)/gy;
/** The longest duration. Go counts nanoseconds in a signed 64-bit integer. */
const LONGEST = 2 ** 63 / 1e6;

/** Reads a duration as Go's `time.ParseDuration` does, and returns milliseconds. */
export function parseDuration(text: string): number {
  const terms = text.replace(/^[+-]/, '');
  if (terms === '0') return 0;
  let total = 0;
  let read = 0;
  for (const [term, count, unit = ''] of terms.matchAll(TERM)) {
    total += Number(count) * (MILLISECONDS[unit] ?? 0);
    read += term.length;
  }
  if (read === 0 || read !== terms.length || total > LONGEST) {
    throw new SyntaxError(`${JSON.stringify(text)} is not a duration: write it like 30s, 15m or 1h30m (a day is 24h)`);
  }
  return text.startsWith('-') ? -total : total;
}
