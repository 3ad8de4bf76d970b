import { pause } from '../lib/base/sleep.ts';
import { isScopedToken } from '../lib/control/scoped-token.ts';
import { cachePath } from '../lib/oci/cache-name.ts';
import { CorruptContentError, type Digest, verified } from '../lib/oci/digest.ts';
import { asRegistryError, failedWith, RegistryError } from '../lib/oci/errors.ts';
import { parseCount } from '../lib/oci/http/headers.ts';
import type { HttpResponse } from '../lib/oci/http/response.ts';
import type { Descriptor, Manifest } from '../lib/oci/manifest.ts';
import { RemoteRepository } from '../lib/oci/remote.ts';
import type { BlobStream, ByteRange, ImageSource, RequestOptions } from '../lib/oci/repository.ts';
import { type Chunks, lengthOf, remainder, resuming, WHOLE } from '../lib/oci/resume.ts';
import { ANONYMOUS_TOKEN } from '../lib/oci/server/authentication.ts';
import { type Pull, PullHeader } from '../lib/oci/server/pull.ts';
import { HEDGE_DELAY_MS } from '../lib/upstream/breaker.ts';
import { type Attempt, hedge } from '../lib/upstream/hedge.ts';
import type { Upstreams } from '../lib/upstream/upstreams.ts';
import type { CacheBlob, CacheBlobs, CacheRequest } from './cache-blobs.ts';
import type { Caches } from './caches.ts';
import type { Replica } from './replica.ts';

/** One request, in the form that the cache is asked and in the form that upstream is. */
interface Request<T> {
  readonly ofCache: (request: CacheRequest) => Promise<T>;
  readonly ofUpstream: (upstream: ImageSource, options: RequestOptions) => Promise<T>;
  /** Upstream goes first, though the cache is up. */
  readonly avoidCache?: boolean;
}

type Found<T> = Pick<Pull, 'result' | 'freshMs' | 'intact' | 'tryCredential'> & { readonly value: T };

/** A cache that is alive but has not answered by then may be cut off from a registry that this node can reach. */
const CACHE_TIMEOUT_MS = 8000;
/** A cache that answered this recently may be restarting, so a pull waits for it if upstream is down too. */
const RESTART_MS = 25_000;
/** A blob fails after this many changes of source in a row have brought no byte. */
const MAX_FRUITLESS_CHANGES = 4;

/** With this token the cache sends no challenge of its own. It says when a credential may help, and the proxy asks. */
const ANONYMOUS = { bearerToken: ANONYMOUS_TOKEN };

/** Serves one request of the runtime: from the cache, and failing that from upstream, as the runtime itself would have. */
export class Relay implements ImageSource {
  readonly #pull: Pull;
  readonly #caches: Caches;
  readonly #blobs: CacheBlobs;
  readonly #upstreams: Upstreams;

  constructor(pull: Pull, caches: Caches, blobs: CacheBlobs, upstreams: Upstreams) {
    upstreams.assertAllowed(pull.route.name);
    this.#pull = pull;
    this.#caches = caches;
    this.#blobs = blobs;
    this.#upstreams = upstreams;
  }

  /** Asks the cache with GET, as the runtime wants the body next. Upstream gets a HEAD, which Docker Hub does not count. */
  resolve(tagOrDigest: string): Promise<Descriptor> {
    return this.#unlessDenied(tagOrDigest, () =>
      this.#ask({
        ofCache: ({ repositoryAt, owner, signal }) => repositoryAt(owner).manifest(tagOrDigest, { signal }),
        ofUpstream: (upstream, options) => upstream.resolve(tagOrDigest, options),
      }),
    );
  }

  manifest(tagOrDigest: string): Promise<Manifest> {
    return this.#unlessDenied(tagOrDigest, () =>
      this.#askAlike((source, options) => source.manifest(tagOrDigest, options)),
    );
  }

  blobSize(digest: Digest): Promise<number | undefined> {
    return this.#askAlike((source, options) => source.blobSize(digest, options));
  }

  tags(): Promise<string[]> {
    return this.#askAlike((source, options) => source.tags(options));
  }

  referrers(digest: Digest): Promise<Descriptor[]> {
    return this.#askAlike((source, options) => source.referrers(digest, options));
  }

  async blob(digest: Digest, { range }: { range?: ByteRange } = {}): Promise<BlobStream> {
    // The registry client does not verify a range. The blob is verified once below, across all of its sources.
    const open = (part: ByteRange, avoidCache: boolean): Promise<CacheBlob> =>
      this.#ask<CacheBlob>({
        avoidCache,
        ofCache: (request) => this.#blobs.read(request, digest, part),
        ofUpstream: (upstream, options) => upstream.blob(digest, { ...options, range: part }),
      });
    const { size, chunks: first, onCorrupt } = await open(range ?? WHOLE, false);
    const { intact } = this.#pull;

    let reached = 0;
    let fruitless = 0;
    const chunks = resuming(first, lengthOf(range ?? WHOLE, size), async (sent, error) => {
      if (sent > reached) [reached, fruitless] = [sent, 0];
      if (++fruitless > MAX_FRUITLESS_CHANGES) throw error;
      return (await open(remainder(range ?? WHOLE, sent), fruitless > 1)).chunks;
    });
    return { size, chunks: range || intact ? chunks : checked(chunks, digest, size, onCorrupt) };
  }

  /** A tag that is allowed may still point to a digest that is not. */
  async #unlessDenied<T extends Descriptor>(tagOrDigest: string, find: () => Promise<T>): Promise<T> {
    const { name } = this.#pull.route;
    this.#upstreams.assertAllowed(name, tagOrDigest);
    const found = await find();
    this.#upstreams.assertAllowed(name, found.digest);
    return found;
  }

  #askAlike<T>(request: (source: ImageSource, options: RequestOptions) => Promise<T>): Promise<T> {
    return this.#ask({
      ofCache: ({ repositoryAt, owner, signal }) => request(repositoryAt(owner), { signal }),
      ofUpstream: request,
    });
  }

  async #ask<T>(request: Request<T>): Promise<T> {
    const { route, signal } = this.#pull;
    for (;;) {
      const replicas = this.#caches.for(route.name);
      try {
        const { value, ...about } = await this.#race(request, replicas);
        Object.assign(this.#pull, about);
        return value;
      } catch (error) {
        if (!signal.aborted && replicas.some(({ down, unlisted }) => down && unlisted)) continue;
        const restarting =
          replicas.every(({ down }) => down) &&
          replicas.some(({ heardAt }) => performance.now() - heardAt < RESTART_MS);
        if (!restarting || !asRegistryError(error).transient || !(await pause(1000, signal))) throw error;
      }
    }
  }

  /** Tries the repository's owner, a second replica, and then upstream. A cache that is down is the last resort. */
  #race<T>(request: Request<T>, replicas: readonly Replica[]): Promise<Found<T>> {
    const { credential, signal } = this.#pull;
    const up = request.avoidCache ? [] : replicas.filter(({ down }) => !down).slice(0, 2);
    const resort = up.length === 0 ? replicas.slice(0, 1) : [];
    const attempts = [
      ...up.map((replica) => this.#fromCache(request, replica)),
      this.#fromUpstream(request),
      ...resort.map((replica) => this.#fromCache(request, replica)),
    ];
    return hedge(attempts, {
      signal,
      // A challenge goes straight back, as it is how the runtime comes to send its credential.
      isFinal: (error, index) =>
        (!credential && failedWith(error, 'LoginRefused') && index <= up.length) ||
        asRegistryError(error).status === 416,
      choose: (errors) => {
        const ofUpstream = errors[up.length];
        const definite = [ofUpstream, ...errors].find((error) =>
          failedWith(error, 'NotFound', 'LoginRefused', 'Forbidden'),
        );
        return definite ?? ofUpstream;
      },
    });
  }

  #fromCache<T>({ ofCache }: Request<T>, replica: Replica): Attempt<Found<T>> {
    const { route, credential } = this.#pull;
    const [lost, gone] = [new AbortController(), new AbortController()];
    const onLost = (): void => {
      lost.abort();
      if (replica.unlisted) gone.abort();
    };
    let response: HttpResponse | undefined;
    const observe = (source: Replica, seen: HttpResponse): void => {
      response = seen;
      if (seen.status === 404) this.#pull.tryCredential = seen.header(PullHeader.tryCredential) === 'true';
      // A 5xx with no result header is the cache's own failure, and not one that it passes on from upstream.
      if (seen.status < 500 || seen.header(PullHeader.result)) source.heard();
      else source.failed(`it answers ${seen.status}`);
    };
    const repositoryAt = (source: Replica): RemoteRepository =>
      new RemoteRepository(source.connection(), cachePath(route.name), credential ?? ANONYMOUS, (seen) =>
        observe(source, seen),
      );
    const run = async (signal: AbortSignal): Promise<Found<T>> => {
      try {
        const value = await replica.whileAlive(
          ofCache({ owner: replica, repositoryAt, signal: AbortSignal.any([signal, gone.signal]) }),
          onLost,
        );
        return {
          value,
          result: response?.header(PullHeader.result) === 'hit' ? 'hit' : 'miss',
          freshMs: parseCount(response?.header(PullHeader.freshMs)),
          intact: response?.header(PullHeader.intact) === 'true',
          tryCredential: response?.header(PullHeader.tryCredential) === 'true',
        };
      } catch (error) {
        if (!response && !signal.aborted && failedWith(error, 'Unreachable', 'TLSFailure', 'BrokenReply'))
          replica.failed(error);
        // The cache asks for a credential with a 401. Its 403 is a blocked image or address, where no credential helps.
        throw response?.status === 403 ? new RegistryError('Forbidden', asRegistryError(error).message) : error;
      }
    };
    return { run, overdue: lost.signal, hedgeDelayMs: CACHE_TIMEOUT_MS };
  }

  #fromUpstream<T>({ ofUpstream }: Request<T>): Attempt<Found<T>> {
    const { route, credential } = this.#pull;
    const run = async (signal: AbortSignal): Promise<Found<T>> => {
      const upstream = this.#upstreams.open(
        route.name,
        [credential && !isScopedToken(credential) ? credential : undefined],
        { mirrors: 'anonymous' },
      );
      try {
        return { value: await ofUpstream(upstream, { signal }), result: 'bypass', tryCredential: false };
      } catch (error) {
        if (!credential && failedWith(error, 'NotFound'))
          this.#pull.tryCredential ??= this.#upstreams.challenges(route.name.registry);
        throw error;
      }
    };
    return { run, hedgeDelayMs: HEDGE_DELAY_MS / 2 };
  }
}

async function* checked(
  chunks: Chunks,
  digest: Digest,
  size: number | undefined,
  onCorrupt: CacheBlob['onCorrupt'],
): AsyncGenerator<Uint8Array> {
  try {
    yield* verified(chunks, digest, size);
  } catch (error) {
    if (error instanceof CorruptContentError) onCorrupt?.(error);
    throw error;
  }
}
