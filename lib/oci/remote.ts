import { gunzipSync } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { sleep } from '../base/sleep.ts';
import { listsReferrers } from './attachments.ts';
import { blobOfResponse, rangeHeader } from './blob-response.ts';
import type { Credential, CredentialSource } from './credential.ts';
import { CorruptContentError, type Digest, digestTag, isDigest, verified } from './digest.ts';
import { asRegistryError, failedWith, ListTooLongError, RegistryError, unlessMissing } from './errors.ts';
import { isRedirect } from './http/authorizer.ts';
import type { Connection } from './http/connection.ts';
import { pages } from './http/paging.ts';
import type { HttpResponse } from './http/response.ts';
import type { HttpRequest } from './http/transport.ts';
import {
  type Descriptor,
  describe,
  InvalidManifestError,
  isIndex,
  isManifestType,
  MAX_MANIFEST_BYTES,
  type Manifest,
  MediaType,
  parseManifest,
} from './manifest.ts';
import { isTag } from './reference.ts';
import type { BlobOpener, BlobStream, ByteRange, ImageTarget, RequestOptions, ResolveOptions } from './repository.ts';
import { lengthOf, remainder, resuming, WHOLE } from './resume.ts';
import { uploadBlob } from './upload.ts';

/** Each type is listed, since Distribution and ghcr take no wildcard. */
const ACCEPT = [...Object.values(MediaType), '*/*'].join(', ');
const MAX_LIST_BYTES = 16 * 1024 * 1024;
/** A download fails after this many attempts in a row to resume it have brought no byte. */
const MAX_FRUITLESS_RESUMES = 3;

/** How often a fault must repeat for it to be a registry's way of saying that it lacks a tag. */
const PROOF_ROUNDS = 3;

/** By registry, repository and digest: the tag that last resolved to that digest, or false if the tag then held another. */
const resolvedTags = new WeakMap<Connection, LRUCache<string, string | false>>();

/** Whether a refused HEAD is repeated as a GET. Some registries serve only that, and only its response has a cause. */
function isWorthAGet(response: HttpResponse, { mayBeMissing }: ResolveOptions): boolean {
  const { status } = response;
  if (status === 404) return !mayBeMissing;
  // A 401 with no challenge does not come from the registry itself.
  if (status === 401) return !response.header('www-authenticate');
  return status <= 501 && ![407, 408, 429].includes(status);
}

/** Sorts the failures that some registries give in place of a 404. */
function kindOf(error: unknown): 'refusal' | 'fault' | undefined {
  if (failedWith(error, 'LoginRefused', 'Rejected')) return 'refusal';
  return error instanceof InvalidManifestError || asRegistryError(error).status === 500 ? 'fault' : undefined;
}

/** Some servers compress a manifest although they were asked not to. Clients in Go always ask for that. */
function decoded(bytes: Buffer, response: HttpResponse): Buffer {
  if (response.header('content-encoding') !== 'gzip') return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: MAX_MANIFEST_BYTES });
  } catch {
    return bytes;
  }
}

/** The strings under `key` on every page. Nexus lists nulls among them. */
export async function listed(responses: AsyncIterable<HttpResponse>, key: string): Promise<string[]> {
  const names = new Set<string>();
  for await (const response of responses) {
    const page = (await response.json(MAX_LIST_BYTES))[key];
    for (const name of Array.isArray(page) ? page : []) if (typeof name === 'string') names.add(name);
  }
  return [...names];
}

/** A repository in a registry, as one credential sees it. A download that is cut resumes; no other request is retried. */
export class RemoteRepository implements ImageTarget {
  readonly #connection: Connection;
  readonly #path: string;
  readonly #credential: Credential | CredentialSource | undefined;
  readonly #observe: ((response: HttpResponse) => void) | undefined;

  /** `observe` is shown each final response, for callers that read headers of their own. */
  constructor(
    connection: Connection,
    path: string,
    credential?: Credential | CredentialSource,
    observe?: (response: HttpResponse) => void,
  ) {
    this.#observe = observe;
    this.#connection = connection;
    this.#path = path;
    this.#credential = credential;
  }

  async resolve(tagOrDigest: string, options: ResolveOptions = {}): Promise<Descriptor> {
    try {
      return await this.#resolve(tagOrDigest, options);
    } catch (error) {
      if (!options.mayBeMissing || !(await this.#meansMissing(error, tagOrDigest, options))) throw error;
      throw new RegistryError('NotFound', `${this.#path} has no tag ${tagOrDigest}`, { cause: error });
    }
  }

  async #resolve(tagOrDigest: string, options: ResolveOptions): Promise<Descriptor> {
    const announced = this.#connection.settings.disableHead ? undefined : await this.#head(tagOrDigest, options);
    const isBelieved = announced && this.#resolvedTags().get(`${this.#path}@${announced.digest}`) !== false;
    const descriptor = isBelieved ? announced : describe(await this.#get(tagOrDigest, options));
    if (!isDigest(tagOrDigest)) this.#resolvedTags().set(`${this.#path}@${descriptor.digest}`, tagOrDigest);
    return descriptor;
  }

  /**
   * Some registries answer for a signature's tag that they lack as a policy or an outage would: with a refusal, a 500 or
   * a web page. It is neither if they give the image, and fail in the same way for a tag that nothing has.
   */
  async #meansMissing(error: unknown, tag: string, options: ResolveOptions): Promise<boolean> {
    const subject = /^sha256-[0-9a-f]{64}/.exec(tag)?.[0];
    const kind = kindOf(error);
    if (!subject || !kind) return false;
    const digest = subject.replace('-', ':');
    // A registry that gives images by tag only may refuse the digest too.
    const image = (kind === 'refusal' && this.#resolvedTags().get(`${this.#path}@${digest}`)) || digest;
    const outcome = (name: string): Promise<unknown> => this.#resolve(name, options).then(() => 'found', kindOf);
    for (let round = 0; round < (kind === 'refusal' ? 1 : PROOF_ROUNDS); round++) {
      const [ofImage, ...others] = await Promise.all([image, tag, `${subject}.absent`].map(outcome));
      if (ofImage !== 'found' || others.some((other) => other !== kind)) return false;
    }
    return true;
  }

  /** Some registries, such as Ollama's, give a manifest by its tag only, and some announce a wrong digest for a tag. */
  async manifest(tagOrDigest: string, options: RequestOptions = {}): Promise<Manifest> {
    try {
      return await this.#get(tagOrDigest, options);
    } catch (error) {
      const key = `${this.#path}@${tagOrDigest}`;
      const tag = this.#resolvedTags().get(key);
      const isRefused = [400, 403, 404, 405, 500, 501].includes(asRegistryError(error).status ?? 0);
      if (!tag || !(isRefused || error instanceof CorruptContentError)) throw error;
      const manifest = await this.#get(tag, options).catch(() => undefined);
      if (manifest?.digest === tagOrDigest) return manifest;
      if (manifest) this.#resolvedTags().set(key, false);
      throw error;
    }
  }

  #resolvedTags(): LRUCache<string, string | false> {
    const tags = resolvedTags.get(this.#connection) ?? new LRUCache({ maxSize: 2000, sizeCalculation: () => 1 });
    resolvedTags.set(this.#connection, tags);
    return tags;
  }

  async #get(tagOrDigest: string, { signal }: RequestOptions): Promise<Manifest> {
    const response = await this.#pull(`manifests/${tagOrDigest}`, {
      method: 'GET',
      headers: { accept: ACCEPT },
      signal,
    });
    const bytes = decoded(await response.bytes(MAX_MANIFEST_BYTES), response);
    // The digest header of a tag is often wrong, so only a digest that was asked for is compared.
    const expected = isDigest(tagOrDigest) ? tagOrDigest : undefined;
    const manifest = parseManifest(bytes, response.header('content-type'), expected);
    if (expected && manifest.digest !== expected) {
      throw new CorruptContentError(`the manifest ${expected} has the content of ${manifest.digest}`);
    }
    return manifest;
  }

  async blobSize(digest: Digest, { signal }: RequestOptions = {}): Promise<number | undefined> {
    const response = await this.#pull(`blobs/${digest}`, { method: 'HEAD', signal });
    await response.discard();
    return response.length;
  }

  /** With `resume: false`, a cut is thrown, for callers that have another source to turn to. */
  async blob(
    digest: Digest,
    options: RequestOptions & { range?: ByteRange; resume?: boolean } = {},
  ): Promise<BlobStream> {
    const { range = WHOLE, signal, resume = true } = options;
    const { size, chunks: first, rangeIgnored } = await this.#openBlob(digest, range, signal);
    let reached = 0;
    let fruitless = 0;
    const chunks = resuming(first, lengthOf(range, size), async (sent, cut) => {
      if (sent > reached) [reached, fruitless] = [sent, 0];
      for (let error = asRegistryError(cut); ; ) {
        if (!resume || !error.transient || signal?.aborted || ++fruitless > MAX_FRUITLESS_RESUMES) throw error;
        await sleep(250 * (fruitless - 1), signal);
        try {
          return (await this.#openBlob(digest, remainder(range, sent), signal)).chunks;
        } catch (next) {
          error = asRegistryError(next);
        }
      }
    });
    return { size, rangeIgnored, chunks: options.range ? chunks : verified(chunks, digest, size) };
  }

  /** Gives a redirect to the caller instead of following it. A blob is neither verified nor resumed. */
  async blobOrRedirect(
    digest: Digest,
    { range, headers, signal }: RequestOptions & { range: ByteRange; headers?: HttpRequest['headers'] },
  ): Promise<BlobStream | HttpResponse> {
    const request = { method: 'GET', signal, redirect: 'manual' } as const;
    const response = await this.#pull(`blobs/${digest}`, {
      ...request,
      headers: { ...headers, ...rangeHeader(range) },
    });
    if (!isRedirect(response)) return blobOfResponse(response, range);
    await response.discard();
    return response;
  }

  async tags({ signal }: RequestOptions = {}): Promise<string[]> {
    const responses = this.#pages('tags/list', signal);
    // Artifactory lists digests among them.
    return (await listed(responses, 'tags')).filter(isTag);
  }

  /** Uses the referrers API, or where that does not work, the list that clients keep under a tag. */
  async referrers(digest: Digest, options: RequestOptions = {}): Promise<Descriptor[]> {
    let failure: unknown;
    try {
      // A 500 is a route that does not work only if it comes twice.
      return await this.#referrersByApi(digest, options).catch((error: unknown) => {
        if (asRegistryError(error).status !== 500) throw error;
        return this.#referrersByApi(digest, options);
      });
    } catch (error) {
      if (error instanceof ListTooLongError || options.signal?.aborted) throw error;
      failure = error;
    }
    // A failure that may pass must not be taken for an image with no signatures.
    const { reason, status = 0 } = asRegistryError(failure);
    const mayPass = reason === 'RateLimited' || (reason === 'Unreachable' && ![403, 500, 501].includes(status));
    const listed = mayPass && status < 500 ? undefined : await this.#referrersByTag(digest, options);
    if (!listed && mayPass) throw failure;
    return listed ?? [];
  }

  async #referrersByTag(digest: Digest, { signal }: RequestOptions): Promise<Descriptor[] | undefined> {
    // Most images have no such tag, and a HEAD finds that out without spending quota.
    const found = await unlessMissing(this.resolve(digestTag(digest), { signal, mayBeMissing: true }));
    const list =
      found && found.digest !== digest ? await unlessMissing(this.#get(digestTag(digest), { signal })) : undefined;
    return list && (await listsReferrers(this, list, digest, signal)) ? [...list.children] : undefined;
  }

  putBlob(
    blob: Pick<Descriptor, 'digest' | 'size'>,
    open: BlobOpener,
    { mountFrom, signal }: RequestOptions & { mountFrom?: string } = {},
  ): Promise<'mounted' | 'uploaded'> {
    const scopes = [this.#scope('pull,push'), ...(mountFrom ? [`repository:${mountFrom}:pull`] : [])];
    const send = (target: string | URL, request: HttpRequest): Promise<HttpResponse> =>
      this.#send(target, { ...request, signal }, scopes);
    return uploadBlob({ ...blob, open, mountFrom }, send, this.#connection.settings);
  }

  async putManifest(tagOrDigest: string, manifest: Manifest, options?: RequestOptions): Promise<void> {
    await this.pushManifest(tagOrDigest, manifest, options);
  }

  /** Works like `putManifest`, and says whether the registry has listed it as a referrer of its subject by itself. */
  async pushManifest(
    tagOrDigest: string,
    manifest: Manifest,
    { signal }: RequestOptions = {},
  ): Promise<{ indexed: boolean }> {
    const request = {
      method: 'PUT',
      headers: { 'content-type': manifest.mediaType },
      body: manifest.bytes,
      signal,
    } as const;
    const response = await this.#send(`manifests/${tagOrDigest}`, request, [this.#scope('pull,push')]);
    await response.discard();
    return { indexed: response.header('oci-subject') !== undefined };
  }

  /** Deleting by digest also removes every tag that points at it. */
  async delete(kind: 'manifests' | 'blobs', tagOrDigest: string, { signal }: RequestOptions = {}): Promise<void> {
    await (await this.#send(`${kind}/${tagOrDigest}`, { method: 'DELETE', signal }, [this.#scope('delete')])).discard();
  }

  /** Gives undefined when the response to HEAD is not enough. Some registries send no digest, or a wrong type. */
  async #head(tagOrDigest: string, options: ResolveOptions): Promise<Descriptor | undefined> {
    const { signal } = options;
    const request = { method: 'HEAD', headers: { accept: ACCEPT }, signal } as const;
    const response = await this.#exchange(`manifests/${tagOrDigest}`, request, [this.#scope('pull')]);
    if (response.ok || !isWorthAGet(response, options)) await this.#connection.accept(response);
    await response.discard();
    if (!response.ok) return undefined;
    const digest = isDigest(tagOrDigest) ? tagOrDigest : response.header('docker-content-digest');
    const mediaType = response.header('content-type')?.split(';')[0]?.trim() ?? '';
    return isDigest(digest) && isManifestType(mediaType) && response.length
      ? { mediaType, digest, size: response.length }
      : undefined;
  }

  async #openBlob(digest: Digest, range: ByteRange, signal: AbortSignal | undefined): Promise<BlobStream> {
    const request = { method: 'GET', headers: rangeHeader(range), signal } as const;
    return blobOfResponse(await this.#pull(`blobs/${digest}`, request), range);
  }

  async #referrersByApi(digest: Digest, { signal }: RequestOptions): Promise<Descriptor[]> {
    const found: Descriptor[] = [];
    for await (const response of this.#pages(`referrers/${digest}`, signal)) {
      const page = parseManifest(await response.bytes(MAX_MANIFEST_BYTES), MediaType.ociIndex);
      if (!isIndex(page)) throw response.broken('the response is no list of referrers');
      found.push(...page.children);
    }
    return found;
  }

  #pages(first: string, signal: AbortSignal | undefined): AsyncGenerator<HttpResponse> {
    return pages(first, (target) => this.#pull(target, { method: 'GET', signal }), this.#connection.settings.listLimit);
  }

  #pull(target: string | URL, request: HttpRequest): Promise<HttpResponse> {
    return this.#send(target, request, [this.#scope('pull')]);
  }

  async #send(target: string | URL, request: HttpRequest, scopes: string[]): Promise<HttpResponse> {
    const response = await this.#exchange(target, request, scopes);
    return request.redirect === 'manual' && isRedirect(response) ? response : this.#connection.accept(response);
  }

  /** Gives the final response, whatever its status. */
  async #exchange(target: string | URL, request: HttpRequest, scopes: string[]): Promise<HttpResponse> {
    const credential = typeof this.#credential === 'function' ? await this.#credential() : this.#credential;
    const url = target instanceof URL ? target : `/v2/${this.#path}/${target}`;
    const response = await this.#connection.send(url, request, { credential, scopes });
    this.#observe?.(response);
    return response;
  }

  #scope(actions: string): string {
    return `repository:${this.#path}:${actions}`;
  }
}
