import type { Level } from '../mirror/log.ts';

/** The log levels that Go tools take, by their lower-case names. */
export const GO_LEVELS = new Map<string, Level>([
  ['trace', 'debug'],
  ['debug', 'debug'],
  ['info', 'info'],
  ['warn', 'warn'],
  ['warning', 'warn'],
  ['error', 'error'],
  ['fatal', 'error'],
  ['panic', 'error'],
]);
