import type { Credential, CredentialSource } from '../oci/credential.ts';
import { type Digest, digestOf } from '../oci/digest.ts';
import { asRegistryError, failedWith } from '../oci/errors.ts';
import type { Descriptor, Manifest } from '../oci/manifest.ts';
import type { RepositoryName } from '../oci/reference.ts';
import type { BlobStream, ByteRange, ImageSource, RequestOptions } from '../oci/repository.ts';
import type { Breaker } from './breaker.ts';
import { hedge } from './hedge.ts';

/** Undefined is anonymous. */
export type CredentialOption = Credential | CredentialSource | undefined;

/** One place that may hold a repository: its own registry, or a mirror. */
export interface Endpoint {
  readonly name: RepositoryName;
  readonly breaker: Breaker;
  /** Tried in turn, while the registry refuses one or has no quota left for it. */
  readonly credentials: readonly CredentialOption[];
  readonly open: (credential: Credential | undefined) => ImageSource;
}

type Request<T> = (source: ImageSource, call: RequestOptions) => Promise<T>;

/** A repository upstream: its own registry first, then its mirrors. A mirror never overrules a refusal. */
export class UpstreamSource implements ImageSource {
  /** Whether the last answer came from a mirror, and so says nothing about the credential. */
  byMirror = false;
  readonly #endpoints: readonly Endpoint[];

  constructor(origin: Endpoint, mirrors: readonly Endpoint[]) {
    this.#endpoints = [origin, ...mirrors];
  }

  resolve(tagOrDigest: string, call?: RequestOptions): Promise<Descriptor> {
    return this.#ask('resolve', call, (source, own) => source.resolve(tagOrDigest, own));
  }

  manifest(tagOrDigest: string, call?: RequestOptions): Promise<Manifest> {
    return this.#ask('manifest', call, (source, own) => source.manifest(tagOrDigest, own));
  }

  blobSize(digest: Digest, call?: RequestOptions): Promise<number | undefined> {
    return this.#ask('blob', call, (source, own) => source.blobSize(digest, own));
  }

  blob(digest: Digest, call?: RequestOptions & { range?: ByteRange }): Promise<BlobStream> {
    return this.#ask('blob', call, (source, own) => source.blob(digest, { ...own, range: call?.range }));
  }

  tags(call?: RequestOptions): Promise<string[]> {
    return this.#ask('list', call, (source, own) => source.tags(own));
  }

  referrers(digest: Digest, call?: RequestOptions): Promise<Descriptor[]> {
    return this.#ask('list', call, (source, own) => source.referrers(digest, own));
  }

  async #ask<T>(kind: string, { signal }: RequestOptions = {}, request: Request<T>): Promise<T> {
    const attempts = this.#endpoints.map((endpoint, index) => ({
      hedgeDelayMs: endpoint.breaker.hedgeDelayMs,
      run: async (own: AbortSignal) => {
        const started = performance.now();
        try {
          return { value: await withEachCredential(endpoint, kind, request, own), byMirror: index > 0 };
        } catch (error) {
          const overtaken =
            own.aborted && !signal?.aborted && performance.now() - started >= endpoint.breaker.hedgeDelayMs;
          if (overtaken) endpoint.breaker.tooSlow(endpoint.name.registry);
          throw error;
        }
      },
    }));
    const isFinal = (error: unknown, index: number): boolean =>
      index === 0 && failedWith(error, 'LoginRefused', 'Forbidden');
    const { value, byMirror } = await hedge(attempts, { signal, isFinal });
    this.byMirror = byMirror;
    return value;
  }
}

async function withEachCredential<T>(
  endpoint: Endpoint,
  kind: string,
  request: Request<T>,
  signal: AbortSignal,
): Promise<T> {
  let failure: unknown;
  for (const option of endpoint.credentials) {
    let credential: Credential | undefined;
    try {
      credential = typeof option === 'function' ? await option() : option;
    } catch (error) {
      failure = error;
      continue;
    }
    try {
      return await send(endpoint, `${kind} ${credential ? digestOf(JSON.stringify(credential)) : ''}`, signal, () =>
        request(endpoint.open(credential), { signal }),
      );
    } catch (error) {
      if (!failedWith(error, 'LoginRefused', 'RateLimited')) throw error;
      failure = error;
    }
  }
  throw asRegistryError(failure);
}

async function send<T>(
  { breaker, name }: Endpoint,
  rateLimitKey: string,
  signal: AbortSignal,
  request: () => Promise<T>,
): Promise<T> {
  breaker.enter(name.registry, rateLimitKey);
  try {
    const value = await request();
    breaker.record(rateLimitKey);
    return value;
  } catch (cause) {
    const error = asRegistryError(cause);
    if (!signal.aborted) breaker.record(rateLimitKey, error);
    throw error;
  }
}
