import { setTimeout } from 'node:timers/promises';
import { CorruptContentError, type Digest, digestTag, isDigest, verified } from './digest.ts';
import { asRegistryError, unlessMissing } from './errors.ts';
import type { Connection } from './http/connection.ts';
import { nextLink, parseContentRange } from './http/headers.ts';
import type { Reply } from './http/reply.ts';
import type { HttpRequest } from './http/transport.ts';
import type { Login, LoginSource } from './login.ts';
import {
  type Descriptor,
  describe,
  isManifestType,
  MAX_MANIFEST_BYTES,
  type Manifest,
  MediaType,
  parseManifest,
} from './manifest.ts';
import { isTag } from './reference.ts';
import type { BlobOpener, BlobStream, ByteRange, Call, ImageTarget } from './repository.ts';
import { lengthOf, remainder, resuming, slice, WHOLE } from './resume.ts';
import { uploadBlob } from './upload.ts';

/** Each type is listed, since Distribution and ghcr take no wildcard. */
const ACCEPT = [...Object.values(MediaType), '*/*'].join(', ');
const MAX_LIST_BYTES = 16 * 1024 * 1024;
const MAX_PAGES = 10_000;
/** Attempts in a row that bring no byte. */
const MAX_FRUITLESS_RESUMES = 3;

/** Follows Link headers from a first page. */
export async function* pages(first: string, get: (target: string | URL) => Promise<Reply>): AsyncGenerator<Reply> {
  const seen = new Set<string>();
  for (let target: string | URL = first; ; ) {
    const reply: Reply = await get(target);
    yield reply;
    const link = nextLink(reply.header('link'));
    if (!link) return;
    target = reply.resolve(link);
    if (seen.has(target.href) || seen.size === MAX_PAGES) throw reply.broken('its pages never end');
    seen.add(target.href);
  }
}

/** The strings under `key` on every page. Nexus lists nulls among them. */
export async function listed(replies: AsyncIterable<Reply>, key: string): Promise<string[]> {
  const names = new Set<string>();
  for await (const reply of replies) {
    const page = (await reply.json(MAX_LIST_BYTES))[key];
    for (const name of Array.isArray(page) ? page : []) if (typeof name === 'string') names.add(name);
  }
  return [...names];
}

/** A repository in a registry, as one login sees it. A download that is cut resumes; no other request is retried. */
export class RemoteRepository implements ImageTarget {
  readonly #connection: Connection;
  readonly #path: string;
  readonly #login: Login | LoginSource | undefined;
  readonly #observe: ((reply: Reply) => void) | undefined;

  /** `observe` is shown each final reply, for callers that read headers of their own. */
  constructor(connection: Connection, path: string, login?: Login | LoginSource, observe?: (reply: Reply) => void) {
    this.#observe = observe;
    this.#connection = connection;
    this.#path = path;
    this.#login = login;
  }

  async resolve(selector: string, call: Call = {}): Promise<Descriptor> {
    const descriptor = this.#connection.settings.disableHead ? undefined : await this.#head(selector, call);
    return descriptor ?? describe(await this.manifest(selector, call));
  }

  async manifest(selector: string, { signal }: Call = {}): Promise<Manifest> {
    const reply = await this.#pull(`manifests/${selector}`, { method: 'GET', headers: { accept: ACCEPT }, signal });
    const bytes = await reply.bytes(MAX_MANIFEST_BYTES);
    // The digest header of a tag is often wrong, so only a digest that was asked for is compared.
    const expected = isDigest(selector) ? selector : undefined;
    const manifest = parseManifest(bytes, reply.header('content-type'), expected);
    if (expected && manifest.digest !== expected) {
      throw new CorruptContentError(`the manifest ${expected} has the content of ${manifest.digest}`);
    }
    return manifest;
  }

  async blobSize(digest: Digest, { signal }: Call = {}): Promise<number | undefined> {
    const reply = await this.#pull(`blobs/${digest}`, { method: 'HEAD', signal });
    await reply.discard();
    return reply.length;
  }

  /** With `resume: false`, a cut is thrown, for callers that have another source to turn to. */
  async blob(digest: Digest, call: Call & { range?: ByteRange; resume?: boolean } = {}): Promise<BlobStream> {
    const { range = WHOLE, signal, resume = true } = call;
    const { size, chunks: first } = await this.#openBlob(digest, range, signal);
    let reached = 0;
    let fruitless = 0;
    const chunks = resuming(first, lengthOf(range, size), async (sent, cut) => {
      if (sent > reached) [reached, fruitless] = [sent, 0];
      for (let error = asRegistryError(cut); ; ) {
        if (!resume || !error.transient || signal?.aborted || ++fruitless > MAX_FRUITLESS_RESUMES) throw error;
        await setTimeout(250 * (fruitless - 1), undefined, { signal });
        try {
          return (await this.#openBlob(digest, remainder(range, sent), signal)).chunks;
        } catch (next) {
          error = asRegistryError(next);
        }
      }
    });
    return { size, chunks: call.range ? chunks : verified(chunks, digest, size) };
  }

  async tags({ signal }: Call = {}): Promise<string[]> {
    const replies = pages('tags/list', (target) => this.#pull(target, { method: 'GET', signal }));
    // Artifactory lists digests among them.
    return (await listed(replies, 'tags')).filter(isTag);
  }

  async referrers(digest: Digest, call: Call = {}): Promise<Descriptor[]> {
    const listedByApi = await this.#referrersByApi(digest, call);
    if (listedByApi) return listedByApi;
    // Most images have no such tag, and a HEAD finds that out without spending quota.
    const list = await unlessMissing(this.resolve(digestTag(digest), call));
    return list ? [...(await this.manifest(list.digest, call)).children] : [];
  }

  putBlob(
    blob: Pick<Descriptor, 'digest' | 'size'>,
    open: BlobOpener,
    { mountFrom, signal }: Call & { mountFrom?: string } = {},
  ): Promise<'mounted' | 'uploaded'> {
    const scopes = [this.#scope('pull,push'), ...(mountFrom ? [`repository:${mountFrom}:pull`] : [])];
    const send = (target: string | URL, request: HttpRequest): Promise<Reply> =>
      this.#send(target, { ...request, signal }, scopes);
    return uploadBlob({ ...blob, open, mountFrom }, send, this.#connection.settings);
  }

  async putManifest(selector: string, manifest: Manifest, call?: Call): Promise<void> {
    await this.pushManifest(selector, manifest, call);
  }

  /** As `putManifest`, and says whether the registry has listed it as a referrer of its subject by itself. */
  async pushManifest(selector: string, manifest: Manifest, { signal }: Call = {}): Promise<{ indexed: boolean }> {
    const request = {
      method: 'PUT',
      headers: { 'content-type': manifest.mediaType },
      body: manifest.bytes,
      signal,
    } as const;
    const reply = await this.#send(`manifests/${selector}`, request, [this.#scope('pull,push')]);
    await reply.discard();
    return { indexed: reply.header('oci-subject') !== undefined };
  }

  /** Deleting by digest also removes every tag that points at it. */
  async delete(kind: 'manifests' | 'blobs', selector: string, { signal }: Call = {}): Promise<void> {
    await (await this.#send(`${kind}/${selector}`, { method: 'DELETE', signal }, [this.#scope('delete')])).discard();
  }

  /** Undefined when the registry's HEAD does not say enough: some send no digest, or a wrong type. */
  async #head(selector: string, { signal }: Call): Promise<Descriptor | undefined> {
    let reply: Reply;
    try {
      reply = await this.#pull(`manifests/${selector}`, { method: 'HEAD', headers: { accept: ACCEPT }, signal });
    } catch (error) {
      if (asRegistryError(error).status === 405) return undefined;
      throw error;
    }
    await reply.discard();
    const digest = isDigest(selector) ? selector : reply.header('docker-content-digest');
    const mediaType = reply.header('content-type')?.split(';')[0]?.trim() ?? '';
    return isDigest(digest) && isManifestType(mediaType) && reply.length
      ? { mediaType, digest, size: reply.length }
      : undefined;
  }

  async #openBlob(digest: Digest, range: ByteRange, signal: AbortSignal | undefined): Promise<BlobStream> {
    const partial = range.start > 0 || range.end !== undefined;
    const headers = partial ? { range: `bytes=${range.start}-${range.end ?? ''}` } : undefined;
    const reply = await this.#pull(`blobs/${digest}`, { method: 'GET', headers, signal, blob: true });
    // A server may ignore the range and send it all.
    const sent =
      reply.status === 206 ? parseContentRange(reply.header('content-range')) : { start: 0, size: reply.length };
    if (!sent || sent.start > range.start) {
      await reply.discard();
      throw reply.broken('it sent another range than was asked for');
    }
    return { size: sent.size, chunks: partial ? slice(reply.chunks(), sent.start, range) : reply.chunks() };
  }

  /** Undefined when the registry has no referrers API. */
  async #referrersByApi(digest: Digest, { signal }: Call): Promise<Descriptor[] | undefined> {
    const found: Descriptor[] = [];
    try {
      for await (const reply of pages(`referrers/${digest}`, (target) =>
        this.#pull(target, { method: 'GET', signal }),
      )) {
        found.push(...parseManifest(await reply.bytes(MAX_MANIFEST_BYTES), MediaType.ociIndex).children);
      }
      return found;
    } catch (error) {
      if ([400, 404, 405, 406].includes(asRegistryError(error).status ?? 0)) return undefined;
      throw error;
    }
  }

  #pull(target: string | URL, request: HttpRequest): Promise<Reply> {
    return this.#send(target, request, [this.#scope('pull')]);
  }

  async #send(target: string | URL, request: HttpRequest, scopes: string[]): Promise<Reply> {
    const login = typeof this.#login === 'function' ? await this.#login() : this.#login;
    const url = target instanceof URL ? target : `/v2/${this.#path}/${target}`;
    const reply = await this.#connection.send(url, request, { login, scopes });
    this.#observe?.(reply);
    return this.#connection.accept(reply);
  }

  #scope(actions: string): string {
    return `repository:${this.#path}:${actions}`;
  }
}
