import type { RequestListener } from 'node:http';
import { within } from '../lib/async/deadline.ts';
import { repeat } from '../lib/async/sleep.ts';
import { PEERS_PATH } from '../lib/control/replicas.ts';
import { PullHandler } from '../lib/oci/server/handler.ts';
import { HttpError, sendJson } from '../lib/oci/server/http-error.ts';
import { pullObserver } from '../lib/upstream/pull-metrics.ts';
import { type Calls, controlCalls } from './control/calls.ts';
import { holdsToken, serveCall } from './control/routes.ts';
import { openStored, Pushes } from './control/transfer.ts';
import { statusPage } from './page/page.ts';
import { assemble, type CacheOptions, type CacheParts } from './parts.ts';
import { Pulls } from './pulls.ts';
import { statusOf } from './status.ts';
import { SAMPLE_EVERY_MS } from './traffic.ts';
import { startUpkeep } from './upkeep/upkeep.ts';

export interface Cache {
  /** Serves pulls to all, and the control API and pushes to those who hold the token. */
  readonly handle: RequestListener;
  /** Serves the status page. */
  readonly page: RequestListener;
  /** The control API, for callers in this process. */
  readonly calls: Calls;
  /** On a shared store, ends all writing. It must come before the port closes, as no collector can pause it then. */
  leave(): Promise<void>;
  /** Ends the work in the background, saves the records and closes the store. */
  close(): Promise<void>;
}

/** A store that hangs must not hold a shutdown up. What is left unsaved is fetched again. */
const CLOSE_WITHIN_MS = 5000;

export async function startCache(options: CacheOptions): Promise<Cache> {
  const parts = assemble(options);
  const { catalog, spool, store, tasks, traffic, upstreams } = parts;
  const close = async (): Promise<void> => {
    const saved = tasks.stop().then(() => catalog.saveDue(Number.POSITIVE_INFINITY));
    await within(CLOSE_WITHIN_MS, saved, undefined).catch((err: unknown) =>
      parts.log.warn({ err }, 'cannot save records'),
    );
    upstreams.close();
    await store.close();
  };

  const leave = async (): Promise<void> => {
    if (!options.peerOptions) return;
    await within(CLOSE_WITHIN_MS, Promise.allSettled([catalog.saveDue(Number.POSITIVE_INFINITY)]), undefined);
    await within(CLOSE_WITHIN_MS, parts.writes.pause().drained, undefined);
  };

  await spool.clear();
  await startUpkeep(parts).catch(async (error: unknown) => {
    await close();
    throw error;
  });
  parts.own.follow(() => statusOf(parts));
  traffic.sample(catalog.usedBytes);
  void tasks.run((signal) =>
    repeat(
      () => SAMPLE_EVERY_MS,
      signal,
      async () => traffic.sample(catalog.usedBytes),
    ),
  );

  const calls = controlCalls(parts);
  return { handle: router(parts, calls), page: statusPage(parts), calls, leave, close };
}

function router(parts: CacheParts, calls: Calls): RequestListener {
  const observe = pullObserver('cache', parts.metrics, parts.log);
  const pulls = new PullHandler(new Pulls(parts).open, (report) => {
    parts.traffic.served(report);
    observe(report);
  });
  const exports = new PullHandler(
    (pull) => openStored(parts, pull),
    () => undefined,
  );
  const pushes = new Pushes(parts);

  return (request, response) => {
    const { url = '', method } = request;
    const isCall = url.startsWith('/control/');
    if (url === PEERS_PATH) sendJson(response, 200, { peers: parts.peers.addresses });
    else if (!holdsToken(request, parts.token)) {
      if (isCall) new HttpError(403, 'DENIED', 'this needs the control token', { connection: 'close' }).send(response);
      else pulls.handle(request, response);
    } else if (isCall) void serveCall(calls, request, response);
    else if (method === 'GET' || method === 'HEAD') exports.handle(request, response);
    else void pushes.serve(request, response);
  };
}
