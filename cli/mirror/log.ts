import type { Writable } from 'node:stream';

const LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export type Level = (typeof LEVELS)[number];
export type SyncLog = Readonly<Record<Level, (message: string) => void>>;

/** Removes control characters, because registries and archives supply part of what is printed to a terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}+/gu, ' ');
}

/** Creates a log that writes plain lines, or JSON lines with a time. */
export function syncLog(
  stream: Writable,
  {
    level = 'info',
    json = false,
    errorPrefix = 'error: ',
  }: { level?: Level; json?: boolean; errorPrefix?: string } = {},
): SyncLog {
  const prefixes = { debug: '', info: '', warn: 'warning: ', error: errorPrefix };
  const at = (own: Level) => (msg: string) => {
    if (LEVELS.indexOf(own) < LEVELS.indexOf(level)) return;
    stream.write(`${json ? JSON.stringify({ time: new Date(), level: own, msg }) : prefixes[own] + printable(msg)}\n`);
  };
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
