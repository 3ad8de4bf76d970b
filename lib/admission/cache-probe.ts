import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { within } from '../base/deadline.ts';
import { cacheSettings, type ReplicaSet, rankReplicas } from '../control/replicas.ts';
import { cachePath } from '../oci/cache-name.ts';
import { basicAuthorization, type PasswordCredential } from '../oci/credential.ts';
import { type Digest, isDigest } from '../oci/digest.ts';
import type { HttpResponse } from '../oci/http/response.ts';
import { Transport } from '../oci/http/transport.ts';
import { canonicalImage, type Reference, tagOrDigestOf } from '../oci/reference.ts';
import { PullHeader, RequestHeader } from '../oci/server/pull.ts';
import { hedge } from '../upstream/hedge.ts';

/** The cache's ready replicas. They are reached over HTTP when there is no CA. */
export interface CacheEndpoints extends ReplicaSet {
  readonly ca: string | undefined;
}

/**
 * Whether the cache would serve a pull. `status` is its HTTP status, and is missing when it gave no response.
 * `startFill` has the cache fetch an image that it does not hold yet, as a node's first request would.
 */
export type ProbeResult =
  | { readonly served: true; readonly digest?: Digest; readonly startFill?: () => void }
  | { readonly served: false; readonly status?: number };

/**
 * How long a caller waits. It is longer than the 2 s that the cache waits for a silent registry before using its store.
 */
const WAIT_MS = 3000;
/** How long a request may run. It outlasts `WAIT_MS`, so that a slow registry's answer still serves the next pod. */
const REQUEST_TIMEOUT_MS = 15_000;
const NEXT_REPLICA_MS = 800;
const REMEMBER_SERVED_MS = 10_000;
const REMEMBER_FAILED_MS = 2000;
/** How many credentials are tried. Each one that upstream refuses costs a request. */
const MAX_CREDENTIALS = 8;
const NO_RESPONSE: ProbeResult = { served: false };
/** Matches a host under `.invalid`, which RFC 6761 reserves. It is never probed, and `larder doctor` relies on that. */
const INVALID_HOST = /\.invalid(?::\d+)?$/;

/** Asks the cache whether it can serve an image to the holder of some credentials. That starts no fill and counts as no pull. */
export class CacheProbe {
  readonly #endpoints: () => CacheEndpoints;
  readonly #recent = new LRUCache<string, Promise<ProbeResult>>({ max: 10_000, ttl: REQUEST_TIMEOUT_MS });
  #current: { ca: string | undefined; transport: Transport } | undefined;

  constructor(endpoints: () => CacheEndpoints) {
    this.#endpoints = endpoints;
  }

  /**
   * Probes an image. It resolves within 3 s and never rejects. Callers with the same image and credentials share a
   * request, until a replica comes or goes.
   */
  probe(reference: Reference, credentials: readonly PasswordCredential[]): Promise<ProbeResult> {
    const key = hash('sha256', JSON.stringify([canonicalImage(reference), credentials, this.#endpoints().addresses]));
    const known = this.#recent.get(key);
    if (known) return known;
    const request = this.#tryCredentials(reference, credentials.slice(0, MAX_CREDENTIALS)).then((result) => {
      this.#recent.set(key, Promise.resolve(result), { ttl: result.served ? REMEMBER_SERVED_MS : REMEMBER_FAILED_MS });
      return result;
    });
    const timely = within(WAIT_MS, request, NO_RESPONSE);
    this.#recent.set(key, timely);
    return timely;
  }

  close(): void {
    this.#current?.transport.close().catch(() => undefined);
    this.#current = undefined;
  }

  /** Tries each credential in turn, as the kubelet does. The cache itself tries anonymous access first. */
  async #tryCredentials(reference: Reference, credentials: readonly PasswordCredential[]): Promise<ProbeResult> {
    const signal = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
    let result = NO_RESPONSE;
    for (const credential of credentials.length > 0 ? credentials : [undefined]) {
      result = await this.#send(reference, credential, signal);
      if (result.served || result.status === undefined) break;
    }
    return result;
  }

  /** Asks the replica that owns the repository, as the proxy will, and a second one if that gives no response. */
  async #send(
    reference: Reference,
    credential: PasswordCredential | undefined,
    signal: AbortSignal,
  ): Promise<ProbeResult> {
    const { ca, ...replicas } = this.#endpoints();
    if (replicas.addresses.length === 0) return NO_RESPONSE;
    const transport = this.#transportFor(ca);
    const invalid = INVALID_HOST.test(reference.registry);
    const path = invalid ? '/v2/' : `/v2/${cachePath(reference)}/manifests/${tagOrDigestOf(reference)}`;
    const authorization = credential && basicAuthorization(credential);
    const ask = async (address: string, attempt: AbortSignal): Promise<ProbeResult> => {
      const url = new URL(`${ca === undefined ? 'http' : 'https'}://${address}${path}`);
      const head = async (kind: string, own: AbortSignal): Promise<HttpResponse> => {
        const response = await transport.send(url, {
          method: 'HEAD',
          headers: { [kind]: 'true', authorization },
          signal: own,
        });
        await response.discard();
        return response;
      };
      const response = await head(RequestHeader.dryRun, attempt);
      if (invalid) return { served: false, status: 404 };
      if (!response.ok) return { served: false, status: response.status };
      const digest = [response.header('docker-content-digest') ?? ''].find(isDigest);
      if (response.header(PullHeader.result) === 'hit') return { served: true, digest };
      // If this request fails, the node's own request starts the fill.
      let started: Promise<unknown> | undefined;
      const startFill = (): void => {
        started ??= head(RequestHeader.uncounted, AbortSignal.timeout(REQUEST_TIMEOUT_MS)).catch(() => undefined);
      };
      return { served: true, digest, startFill };
    };
    const attempts = rankReplicas(replicas, reference)
      .slice(0, 2)
      .map((address) => ({ run: (attempt: AbortSignal) => ask(address, attempt), hedgeDelayMs: NEXT_REPLICA_MS }));
    return hedge(attempts, { signal }).catch(() => NO_RESPONSE);
  }

  #transportFor(ca: string | undefined): Transport {
    if (!this.#current || this.#current.ca !== ca) {
      this.close();
      this.#current = { ca, transport: new Transport(cacheSettings(ca)) };
    }
    return this.#current.transport;
  }
}
