import { type Digest, digestOf } from '../oci/digest.ts';
import { asRegistryError, failedWith } from '../oci/errors.ts';
import type { Login, LoginSource } from '../oci/login.ts';
import type { Descriptor, Manifest } from '../oci/manifest.ts';
import type { RepositoryName } from '../oci/reference.ts';
import type { BlobStream, ByteRange, Call, ImageSource } from '../oci/repository.ts';
import type { Breaker } from './breaker.ts';
import { hedge } from './hedge.ts';

/** Undefined is anonymous. */
export type Credential = Login | LoginSource | undefined;

/** One place that may hold a repository: its own registry, or a mirror. */
export interface Endpoint {
  readonly name: RepositoryName;
  readonly breaker: Breaker;
  /** Tried in turn, while the registry refuses one or has no quota left for it. */
  readonly credentials: readonly Credential[];
  readonly open: (login: Login | undefined) => ImageSource;
}

type Request<T> = (source: ImageSource, call: Call) => Promise<T>;

/** A repository upstream: its own registry first, then its mirrors. A mirror never overrules a refusal. */
export class UpstreamSource implements ImageSource {
  /** Whether the last answer came from a mirror, and so says nothing about the login. */
  byMirror = false;
  readonly #endpoints: readonly Endpoint[];

  constructor(origin: Endpoint, mirrors: readonly Endpoint[]) {
    this.#endpoints = [origin, ...mirrors];
  }

  resolve(selector: string, call?: Call): Promise<Descriptor> {
    return this.#ask('resolve', call, (source, own) => source.resolve(selector, own));
  }

  manifest(selector: string, call?: Call): Promise<Manifest> {
    return this.#ask('manifest', call, (source, own) => source.manifest(selector, own));
  }

  blobSize(digest: Digest, call?: Call): Promise<number | undefined> {
    return this.#ask('blob', call, (source, own) => source.blobSize(digest, own));
  }

  blob(digest: Digest, call?: Call & { range?: ByteRange }): Promise<BlobStream> {
    return this.#ask('blob', call, (source, own) => source.blob(digest, { ...own, range: call?.range }));
  }

  tags(call?: Call): Promise<string[]> {
    return this.#ask('list', call, (source, own) => source.tags(own));
  }

  referrers(digest: Digest, call?: Call): Promise<Descriptor[]> {
    return this.#ask('list', call, (source, own) => source.referrers(digest, own));
  }

  async #ask<T>(kind: string, { signal }: Call = {}, request: Request<T>): Promise<T> {
    const attempts = this.#endpoints.map((endpoint, index) => ({
      patienceMs: endpoint.breaker.patienceMs,
      run: async (own: AbortSignal) => {
        const started = performance.now();
        try {
          return { value: await withEachCredential(endpoint, kind, request, own), byMirror: index > 0 };
        } catch (error) {
          const overtaken =
            own.aborted && !signal?.aborted && performance.now() - started >= endpoint.breaker.patienceMs;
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
  for (const credential of endpoint.credentials) {
    let login: Login | undefined;
    try {
      login = typeof credential === 'function' ? await credential() : credential;
    } catch (error) {
      failure = error;
      continue;
    }
    try {
      return await send(endpoint, `${kind} ${login ? digestOf(JSON.stringify(login)) : ''}`, signal, () =>
        request(endpoint.open(login), { signal }),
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
  lane: string,
  signal: AbortSignal,
  request: () => Promise<T>,
): Promise<T> {
  breaker.enter(name.registry, lane);
  try {
    const value = await request();
    breaker.record(lane);
    return value;
  } catch (cause) {
    const error = asRegistryError(cause);
    if (!signal.aborted) breaker.record(lane, error);
    throw error;
  }
}
