import type { RequestListener } from 'node:http';
import { within } from '../lib/base/deadline.ts';
import { repeat } from '../lib/base/sleep.ts';
import { NO_REPLICAS, PEERS_PATH } from '../lib/control/replicas.ts';
import { PullHandler } from '../lib/oci/server/handler.ts';
import { HttpError, sendJson } from '../lib/oci/server/http-error.ts';
import { pullObserver } from '../lib/upstream/pull-metrics.ts';
import type { Calls } from './control/calls.ts';
import { holdsToken, serveCall } from './control/routes.ts';
import { loginCheck } from './logins.ts';
import { type CacheOptions, createServices, type Services } from './services.ts';
import { SAMPLE_EVERY_MS } from './status/traffic.ts';

export interface Cache {
  /** Serves pulls to all, and the control API and pushes to those who hold the token. */
  readonly handle: RequestListener;
  /** Reads what is stored, with no access check. */
  readonly openStored: Services['openStored'];
  /** Serves the status page. */
  readonly page: RequestListener;
  /** The control API, for callers in this process. */
  readonly calls: Calls;
  /** Why the replica is not ready. */
  fault(): string | undefined;
  /** Settles once a store that goes with its pod has been copied by another replica. Pulls go on meanwhile. */
  handOver(signal?: AbortSignal): Promise<void>;
  /**
   * Ends all writing to a shared store. Call it before the port closes, because another replica's collector can no
   * longer pause this one after that.
   */
  leave(): Promise<void>;
  /** Ends the work in the background, saves the records and closes the store. */
  close(): Promise<void>;
}

/** How long a shutdown waits for a store that hangs. What is left unsaved is fetched again later. */
const CLOSE_WITHIN_MS = 5000;

export async function startCache(options: CacheOptions): Promise<Cache> {
  const { store, upstreams, log } = options;
  const services = createServices(options);
  const { metadata, barrier, tasks, traffic, calls, page, peers, copier } = services;
  const close = async (): Promise<void> => {
    const saved = tasks.stop().then(() => metadata.saveDue(Number.POSITIVE_INFINITY));
    await within(CLOSE_WITHIN_MS, saved, undefined).catch((err: unknown) => log.warn({ err }, 'cannot save records'));
    upstreams.close();
    await store.close();
  };

  const leave = async (): Promise<void> => {
    if (!peers.shared) return;
    await within(CLOSE_WITHIN_MS, Promise.allSettled([metadata.saveDue(Number.POSITIVE_INFINITY)]), undefined);
    await within(CLOSE_WITHIN_MS, barrier.pause().drained, undefined);
  };

  await services.start().catch(async (error: unknown) => {
    await close();
    throw error;
  });
  traffic.sample(metadata.usedBytes);
  void tasks.run((signal) =>
    repeat(
      () => SAMPLE_EVERY_MS,
      signal,
      async () => traffic.sample(metadata.usedBytes),
    ),
  );

  return {
    handle: router(services, options),
    openStored: services.openStored,
    page,
    calls,
    fault: () => copier?.fault,
    handOver: async (signal) => copier?.handOver(signal),
    leave,
    close,
  };
}

function router(services: Services, { metrics, log, secrets, config, upstreams }: CacheOptions): RequestListener {
  const { calls, pushes, copier, traffic } = services;
  const observe = pullObserver('cache', metrics, log);
  const pulls = new PullHandler(
    services.pulls.open,
    (report) => {
      traffic.served(report);
      observe(report);
    },
    loginCheck(config, upstreams),
  );
  const exports = new PullHandler(services.openStored, () => undefined);

  return (request, response) => {
    const { url = '', method } = request;
    const isCall = url.startsWith('/control/');
    if (url === PEERS_PATH) {
      const { addresses, oneOwner } = copier?.members ?? NO_REPLICAS;
      sendJson(response, 200, { peers: addresses, oneOwner });
    } else if (!holdsToken(request, secrets.current.token)) {
      if (isCall) new HttpError(403, 'DENIED', 'this needs the control token', { connection: 'close' }).send(response);
      else pulls.handle(request, response);
    } else if (isCall) void serveCall(calls, request, response);
    else if (method === 'GET' || method === 'HEAD') exports.handle(request, response);
    else void pushes.serve(request, response);
  };
}
