import { formatSize } from '../../lib/base/size.ts';
import { sleep } from '../../lib/base/sleep.ts';
import type { RequestOf, StoreProblem, Verification } from '../../lib/control/api.ts';
import { type Context, type Output, ReportedFailure } from '../context.ts';
import { type Line, print, someOf } from '../diagnose/terminal.ts';
import { printJson } from '../mirror/reporting.ts';
import type { VerifyFlags } from './commands.ts';

/** A store that can be verified, wherever it is. */
interface Target extends AsyncDisposable {
  readonly verify: (request: RequestOf<'verify'>) => Promise<Verification | undefined>;
}

const POLL_MS = 250;
/** How often progress is logged when there is no terminal. */
const LOG_EVERY_MS = 10_000;

const PROBLEMS: Record<StoreProblem['kind'], string> = {
  DamagedRecord: 'its record is damaged',
  StaleRecord: 'its record is missing or lacks stored content',
  MissingTag: 'the store lacks tags that its record has',
  MissingContent: 'content is missing',
  CorruptContent: 'content is corrupt',
};

export async function verify(flags: VerifyFlags, context: Context): Promise<void> {
  const repair = flags.repair ?? false;
  await using target = flags.store === undefined ? await inCluster(flags, context) : await inDirectory(flags.store);
  const started = await target.verify({ start: true, repair });
  if (started?.repair !== repair) throw new Error('another verification is running; try again when it has ended');

  using progress = progressOn(context.stderr);
  let result = started;
  while (result.running) {
    await sleep(POLL_MS, context.signal);
    const next = await target.verify({});
    if (next?.startedAt !== started.startedAt)
      throw new Error('the cache has restarted during the verification; try again');
    result = next;
    progress.show(result);
  }
  progress[Symbol.dispose]();

  if (flags.output === 'json') printJson(context, result);
  else print(context, report(result));
  if (result.error) throw new Error(`cannot finish the verification: ${result.error}`);
  if (result.problems.length > 0 && !repair) throw new ReportedFailure();
}

async function inCluster(flags: VerifyFlags, context: Context): Promise<Target> {
  const cache = await (await import('../cluster/cache.ts')).connectToCache(flags, context);
  return {
    verify: async (request) => (await cache.control.call('verify', request, context.signal)).verification,
    [Symbol.asyncDispose]: () => cache[Symbol.asyncDispose](),
  };
}

async function inDirectory(directory: string): Promise<Target> {
  const { verifier, close } = await (await import('../../cache/offline.ts')).openOffline(directory);
  return {
    verify: async ({ start, repair = false }) => (start ? verifier.start(repair) : verifier.progress),
    [Symbol.asyncDispose]: close,
  };
}

function progressOn(stream: Output): Disposable & { show(verification: Verification): void } {
  let loggedAt = performance.now();
  const clear = (): void => {
    if (stream.isTTY) stream.write('\r\x1b[K');
  };
  return {
    show({ checkedBytes, totalBytes }) {
      const text =
        totalBytes > 0 ? `Hashed ${formatSize(checkedBytes)} of ${formatSize(totalBytes)}` : 'Reading the records';
      if (!stream.isTTY && performance.now() - loggedAt < LOG_EVERY_MS) return;
      loggedAt = performance.now();
      clear();
      stream.write(stream.isTTY ? text : `${text}\n`);
    },
    [Symbol.dispose]: clear,
  };
}

function report(verification: Verification): Line[] {
  const { problems, incomplete, repair, stores, images, repositories, checkedBytes, error } = verification;
  const count = (number: number, one: string, many = `${one}s`): string => `${number} ${number === 1 ? one : many}`;
  const lines = problems.flatMap(({ kind, repository, digest, node, images: affected }): Line[] => [
    [['red', repository], `${node ? ` on ${node}` : ''}: ${PROBLEMS[kind]}${digest ? `: ${digest}` : ''}`],
    ...(affected.length > 0 ? [[`  affects ${someOf(affected)}`]] : []),
  ]);
  if (error) return lines;
  lines.push([
    `Checked ${count(images, 'image')} in ${count(repositories, 'repository', 'repositories')}${stores ? ` of ${stores} stores` : ''}, and hashed ${formatSize(checkedBytes)}.`,
  ]);
  if (problems.length === 0) lines.push([['green', 'No problems found.']]);
  else if (repair) lines.push([['green', `Repaired ${count(problems.length, 'problem')}.`]]);
  else lines.push([['red', `Found ${count(problems.length, 'problem')}.`], ' Run again with --repair.']);
  if (incomplete.length > 0)
    lines.push([
      [
        'yellow',
        `${count(incomplete.length, 'image')} must be fetched from ${stores ? 'another store or ' : ''}upstream again:`,
      ],
      ` ${someOf(incomplete, 10)}`,
    ]);
  return lines;
}
