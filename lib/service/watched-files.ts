import { repeat } from '../async/sleep.ts';
import { readText } from './input.ts';
import { Cell, type Live } from './live.ts';
import type { Logger } from './log.ts';

export interface WatchOptions {
  readonly log: Logger;
  readonly signal: AbortSignal;
  readonly intervalMs?: number;
}

/**
 * Parses files, and parses them again whenever they change. An error at the start is thrown. A later error is logged
 * once, and the last good value is kept. The files are polled, because the kubelet updates a mounted ConfigMap or
 * Secret by swapping a symbolic link above them, which file events miss.
 */
export async function watchFiles<T>(
  files: readonly string[],
  parse: (contents: string[]) => T | Promise<T>,
  { log, signal, intervalMs = 1000 }: WatchOptions,
): Promise<Live<T>> {
  const read = (): Promise<string[]> => Promise.all(files.map(readText));
  const first = await read();
  const cell = new Cell(await parse(first));
  let seen = first.join('\0');
  let reported = '';

  void repeat(
    () => intervalMs,
    signal,
    async () => {
      try {
        const contents = await read();
        if (contents.join('\0') === seen) return;
        cell.set(await parse(contents));
        seen = contents.join('\0');
        reported = '';
        log.info({ files }, 'reloaded');
      } catch (error) {
        const { message } = error as Error;
        if (message !== reported) log.error({ files, cause: message }, 'cannot reload; the last good version stays');
        reported = message;
      }
    },
  );
  return cell;
}
