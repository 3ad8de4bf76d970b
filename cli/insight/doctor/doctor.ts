import { messageOf } from '../../../lib/service/log.ts';
import { findRelease, openCluster } from '../../cluster/release.ts';
import { type Context, ReportedFailure } from '../../context.ts';
import { printJson } from '../../mirror/reporting.ts';
import type { InsightFlags } from '../commands.ts';
import { askCache, readInstallation } from '../installation.ts';
import { type Line, print, type Span } from '../terminal.ts';
import { checkStore, checkUpstreams } from './cache.ts';
import { checkPods, type Outcome } from './check.ts';
import { checkNodes } from './nodes.ts';
import { checkCertificate, checkWebhook } from './webhook.ts';

type Check = Outcome & { readonly check: string };

const MARKS: Record<Outcome['state'], Span> = {
  ok: ['green', 'ok    '],
  warning: ['yellow', 'warn  '],
  failed: ['red', 'FAIL  '],
  unknown: ['dim', '?     '],
};

/** Changes nothing. Exits with 1 when a check fails. */
export async function doctor(flags: InsightFlags, context: Context): Promise<void> {
  const { signal } = context;
  await using opened = new AsyncDisposableStack();
  const client = opened.adopt(openCluster(flags, context), (own) => own.close());
  const release = await findRelease(client, flags, signal);
  const installation = await readInstallation(client, release, signal);

  const running = [
    named('operator', Promise.resolve([checkPods(installation.pods.operator, 'OperatorDown', release)])),
    named('webhook', checkWebhook(client, installation, signal)),
    named('certificate', checkCertificate(client, installation, signal)),
  ];
  if (installation.config.webhook.caching) {
    running.push(named('proxy', checkNodes(client, installation, signal)));
    const cache = await askCache(release, flags, context);
    running.push(
      named('store', Promise.resolve(checkStore(installation, cache))),
      named('upstreams', checkUpstreams(client, installation, cache, signal)),
    );
  }
  const checks = (await Promise.all(running)).flat();
  signal.throwIfAborted();

  const healthy = checks.every(({ state }) => state !== 'failed');
  if (flags.output === 'json') printJson(context, { release, healthy, checks });
  else print(context, checks.flatMap(linesOf));
  if (!healthy) throw new ReportedFailure();
}

/** A check that cannot be made, for want of a right say, does not stop the others. */
async function named(check: string, outcomes: Promise<Outcome[]>): Promise<Check[]> {
  const found = await outcomes.catch((error: unknown): Outcome[] => [{ state: 'unknown', message: messageOf(error) }]);
  return found.map((outcome) => ({ check, ...outcome }));
}

function linesOf({ check, state, reason, message, next }: Check): Line[] {
  const first: Line = [MARKS[state], ['bold', check.padEnd(13)], message, ['dim', reason ? ` (${reason})` : '']];
  return next ? [first, [' '.repeat(19), `Next: ${next}`]] : [first];
}
