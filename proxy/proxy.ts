import type { RequestListener } from 'node:http';
import { Gauge, type Registry } from '@prometheus-io/client';
import type { Live } from '../lib/base/live.ts';
import { PullHandler } from '../lib/oci/server/handler.ts';
import type { Logger } from '../lib/process/log.ts';
import { metric } from '../lib/process/metrics.ts';
import { pullObserver } from '../lib/upstream/pull-metrics.ts';
import type { Upstreams } from '../lib/upstream/upstreams.ts';
import { Bucket } from './bucket.ts';
import { CacheBlobs } from './cache-blobs.ts';
import { Caches, type CacheTrust } from './caches.ts';
import { Relay } from './relay.ts';

export interface ProxyOptions {
  readonly trust: Live<CacheTrust>;
  readonly upstreams: Upstreams;
  readonly log: Logger;
  readonly metrics: Registry;
  /** The node's zone, whose replicas it prefers. */
  readonly zone?: string;
  /** Ends its watch of the cache. */
  readonly signal: AbortSignal;
}

/** Gives the handler for the node's runtime. It serves at once, whether or not a cache has been found. */
export function createProxy({ trust, upstreams, log, metrics, zone, signal }: ProxyOptions): RequestListener {
  const caches = new Caches(trust, log);
  void caches.watch(signal);
  const blobs = new CacheBlobs(caches, new Bucket(upstreams, log), zone);
  new Gauge({
    ...metric('larder_proxy_cache_up', metrics),
    collect() {
      this.set(Number(caches.reachable));
    },
  }).set(0);
  return new PullHandler((pull) => new Relay(pull, caches, blobs, upstreams), pullObserver('proxy', metrics, log))
    .handle;
}
