/** The store as a plain registry, for those who hold the control token: exports read it, and imports write to it. */
import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { CorruptContentError, type Digest, isDigest, verified } from '../../lib/oci/digest.ts';
import { RegistryError } from '../../lib/oci/errors.ts';
import { parseCount } from '../../lib/oci/http/headers.ts';
import { InvalidManifestError, MAX_MANIFEST_BYTES, type Manifest, parseManifest } from '../../lib/oci/manifest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { ImageSource } from '../../lib/oci/repository.ts';
import { HttpError } from '../../lib/oci/server/http-error.ts';
import type { Pull } from '../../lib/oci/server/pull.ts';
import { parseRoute, type Route } from '../../lib/oci/server/route.ts';
import { storedReferrers, storedTags } from '../catalog/images.ts';
import { commitImage, MissingBlobError } from '../content/commit.ts';
import type { CacheParts } from '../parts.ts';
import { requireBody } from './routes.ts';

/** How long a pushed part is kept from collection while the rest of its image is awaited. */
const PUSH_GRACE_MS = 3_600_000;

/** What is stored, and nothing from upstream. */
export async function openStored({ catalog, stored }: CacheParts, { route: { name } }: Pull): Promise<ImageSource> {
  await catalog.refresh(name);
  const record = catalog.of(name);
  const missing = (what: string): Promise<never> =>
    Promise.reject(new RegistryError('NotFound', `${what} is not in the store`));
  const manifest: ImageSource['manifest'] = (tagOrDigest, call) => {
    const digest = isDigest(tagOrDigest) ? tagOrDigest : record.roots.get(tagOrDigest)?.digest;
    return digest && record.manifests.has(digest) ? stored.manifest(name, digest, call) : missing(tagOrDigest);
  };
  return {
    resolve: manifest,
    manifest,
    blobSize: async (digest) => record.blobs.get(digest) ?? missing(digest),
    blob: (digest, call) => (record.blobs.has(digest) ? stored.blob(name, digest, call) : missing(digest)),
    tags: async () => storedTags(record) ?? [],
    referrers: async (digest) => storedReferrers(record, digest),
  };
}

/** Takes blobs in a single request each, and manifests. An index may come without some of its children. */
export class Pushes {
  readonly #parts: CacheParts;
  /** Digests that got a name of their own only because they were pushed ahead of their index. */
  readonly #provisional = new Set<Digest>();

  constructor(parts: CacheParts) {
    this.#parts = parts;
  }

  async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    try {
      const [status, headers] = await this.#take(parseRoute(request.url ?? ''), request);
      response.writeHead(status, { ...headers, 'content-length': 0 }).end();
    } catch (error) {
      refusalOf(error).send(response, { connection: 'close' });
    }
  }

  async #take(route: Route, request: IncomingMessage): Promise<[number, Record<string, string>]> {
    await this.#parts.catalog.refresh(route.name);
    const digest = route.query.get('digest');
    if (route.kind === 'manifest' && request.method === 'PUT') {
      const bytes = await requireBody(request, MAX_MANIFEST_BYTES);
      const manifest = parseManifest(
        bytes,
        request.headers['content-type'],
        isDigest(route.tagOrDigest) ? route.tagOrDigest : undefined,
      );
      await this.#putManifest(route.name, route.tagOrDigest, manifest);
      return [
        201,
        {
          'docker-content-digest': manifest.digest,
          ...(manifest.subject && { 'oci-subject': manifest.subject.digest }),
        },
      ];
    }
    if (route.kind === 'upload' && isDigest(digest)) {
      await this.#putBlob(route.name, digest, request);
      return [201, { 'docker-content-digest': digest }];
    }
    if (route.kind === 'upload' && request.method === 'POST')
      return [202, { location: `/v2/${route.path}/blobs/uploads/${randomUUID()}` }];
    throw new HttpError(405, 'UNSUPPORTED', 'only whole blobs and manifests can be pushed');
  }

  async #putBlob(name: RepositoryName, digest: Digest, request: IncomingMessage): Promise<void> {
    const { downloads, claims } = this.#parts;
    const size = parseCount(request.headers['content-length']);
    const hold = claims.hold(name, [digest]);
    setTimeout(() => hold[Symbol.dispose](), PUSH_GRACE_MS).unref();
    const body = request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
    await downloads.start(name, digest, async () => ({ size, chunks: verified(body, digest, size) })).stored;
  }

  async #putManifest(name: RepositoryName, tagOrDigest: string, manifest: Manifest): Promise<void> {
    const { catalog } = this.#parts;
    if (isDigest(tagOrDigest) && tagOrDigest !== manifest.digest)
      throw new CorruptContentError(`the manifest's digest is ${manifest.digest}`);
    const attached =
      manifest.subject && isDigest(tagOrDigest) && catalog.of(name).manifests.has(manifest.subject.digest);
    if (isDigest(tagOrDigest) && !catalog.of(name).roots.has(tagOrDigest)) this.#provisional.add(tagOrDigest);
    await commitImage(this.#parts, name, [manifest], attached ? undefined : tagOrDigest);
    for (const { digest } of manifest.children) {
      if (this.#provisional.delete(digest))
        catalog.change(name, `root ${digest}`, ({ roots }) => void roots.delete(digest));
    }
  }
}

function refusalOf(error: unknown): HttpError {
  if (error instanceof MissingBlobError) return new HttpError(400, 'MANIFEST_BLOB_UNKNOWN', error.message);
  if (error instanceof CorruptContentError) return new HttpError(400, 'DIGEST_INVALID', error.message);
  if (error instanceof InvalidManifestError) return new HttpError(400, 'MANIFEST_INVALID', error.message);
  return HttpError.from(error);
}
