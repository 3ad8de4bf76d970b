import type { RequestListener } from 'node:http';
import { Gauge, type Registry } from '@prometheus-io/client';
import { messageOf } from '../../lib/base/message.ts';
import { repeat } from '../../lib/base/sleep.ts';
import type { LiveConfig } from '../../lib/config/live.ts';
import { CANARY } from '../../lib/control/canary.ts';
import { PullHandler } from '../../lib/oci/server/handler.ts';
import type { Logger } from '../../lib/process/log.ts';
import { metric } from '../../lib/process/metrics.ts';
import { canaryImage } from './canary.ts';
import { type FallbackRoot, registerMirror, restoreHosts, type Skipped } from './containerd-hosts.ts';

/** Spegel and distributions such as k3s and Talos rewrite the files, and administrators add some. */
const REGISTER_EVERY_MS = 2000;

interface Options {
  /** Where the first root of containerd's `config_path` is mounted. */
  readonly root: string;
  readonly fallback: FallbackRoot | undefined;
  readonly config: LiveConfig;
  readonly metrics: Registry;
  readonly log: Logger;
}

/** Answers pulls of the canary image, and passes all other requests to `next`. */
export async function withCanary(next: RequestListener): Promise<RequestListener> {
  const image = await canaryImage();
  const { handle } = new PullHandler(
    () => image,
    () => undefined,
  );
  return (request, response) => (request.url?.endsWith(`?ns=${CANARY.registry}`) ? handle : next)(request, response);
}

/**
 * Keeps the proxy registered with containerd until `signal` aborts. It resolves after the first attempt, with a function
 * that restores the node's files. A directory that cannot be changed is logged and counted, and stops nothing.
 */
export async function stayRegistered(options: Options, signal: AbortSignal): Promise<() => Promise<void>> {
  const { root, fallback, config, metrics, log } = options;
  const { port } = config.current.proxy;
  const gauge = new Gauge(metric('larder_proxy_hosts_files_skipped', metrics));
  let reported: Skipped = new Map();

  async function register(): Promise<void> {
    const { mirrorRegistries } = config.current.proxy;
    const registries = mirrorRegistries.length > 0 ? [...mirrorRegistries, CANARY.registry] : [];
    const skipped = await registerMirror(root, registries, port, fallback).catch(
      (error: unknown): Skipped => new Map([['.', messageOf(error)]]),
    );
    for (const [directory, reason] of skipped) {
      if (!reported.has(directory)) log.warn({ directory, reason }, 'cannot register as a mirror');
    }
    reported = skipped;
    gauge.set(skipped.size);
  }

  await register();
  const registering = repeat(() => REGISTER_EVERY_MS, signal, register);
  return async () => {
    await registering;
    // Spegel may have copied the proxy's table since the last time, and only Larder's own block is removed.
    await register();
    for (const [directory, reason] of await restoreHosts(root))
      log.error({ directory, reason }, 'cannot restore a hosts file');
  };
}
