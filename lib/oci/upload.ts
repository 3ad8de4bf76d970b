import type { Digest } from './digest.ts';
import { asRegistryError, failedWith } from './errors.ts';
import type { HostSettings } from './http/connection.ts';
import { parseCount } from './http/headers.ts';
import type { HttpResponse } from './http/response.ts';
import type { HttpRequest } from './http/transport.ts';
import type { BlobOpener } from './repository.ts';
import type { Chunks } from './resume.ts';

interface Upload {
  readonly digest: Digest;
  readonly size: number;
  readonly open: BlobOpener;
  readonly mountFrom?: string;
}

/** Sends a request within the repository, and throws unless it gets a 2xx. */
type Send = (target: string | URL, request: HttpRequest) => Promise<HttpResponse>;

const DEFAULT_CHUNK_BYTES = 1024 * 1024;
const OCTETS = { 'content-type': 'application/octet-stream' };

/** Mounts a blob if possible. Otherwise it uploads it in one request, and falls back to a chunked upload. */
export async function uploadBlob(
  upload: Upload,
  send: Send,
  { chunkAbove = Number.POSITIVE_INFINITY, chunkSize = DEFAULT_CHUNK_BYTES }: HostSettings,
): Promise<'mounted' | 'uploaded'> {
  const session = await begin(send, upload);
  if (session.status === 201) return 'mounted';
  if (upload.size > chunkAbove) return uploadInChunks(upload, send, session, chunkSize);
  try {
    await finish(send, session, upload.digest, { body: upload.open, length: upload.size });
    return 'uploaded';
  } catch (error) {
    if (upload.size <= chunkSize || !refusesLargeBodies(error)) throw error;
    return uploadInChunks(upload, send, await begin(send), chunkSize).catch((chunkError: unknown) => {
      // Google's Artifact Registry takes no chunks. The first error is then the real one, and may be worth a retry.
      throw failedWith(chunkError, 'Rejected', 'NotFound') ? error : chunkError;
    });
  }
}

async function uploadInChunks(
  upload: Upload,
  send: Send,
  opened: HttpResponse,
  chunkSize: number,
): Promise<'uploaded'> {
  let session = opened;
  const size = Math.max(chunkSize, parseCount(session.header('oci-chunk-min-length')) ?? 0);
  let offset = 0;
  for await (const body of inChunks(await upload.open(), size)) {
    const headers = { ...OCTETS, 'content-range': `${offset}-${offset + body.length - 1}` };
    session = await send(session.resolve(session.header('location')), { method: 'PATCH', headers, body });
    await session.discard();
    offset += body.length;
  }
  await finish(send, session, upload.digest, { length: 0 });
  return 'uploaded';
}

async function begin(send: Send, mount?: Upload): Promise<HttpResponse> {
  const query = mount?.mountFrom
    ? `?${new URLSearchParams({ mount: mount.digest, from: mount.mountFrom }).toString()}`
    : '';
  try {
    const response = await send(`blobs/uploads/${query}`, { method: 'POST' });
    await response.discard();
    return response;
  } catch (error) {
    // Most registries open an ordinary upload when they cannot mount. Some refuse instead.
    if (query && failedWith(error, 'LoginRefused', 'NotFound', 'Rejected')) return begin(send);
    throw error;
  }
}

async function finish(
  send: Send,
  session: HttpResponse,
  digest: Digest,
  last: { body?: BlobOpener; length: number },
): Promise<void> {
  const url = session.resolve(session.header('location'));
  url.search += `${url.search ? '&' : ''}digest=${digest}`;
  const headers = { ...OCTETS, 'content-length': String(last.length) };
  await (await send(url, { method: 'PUT', headers, body: last.body })).discard();
}

/**
 * Whether an error may come from a proxy's limit on request bodies. Such a proxy answers 413 or closes the connection.
 */
function refusesLargeBodies(error: unknown): boolean {
  const { status, reason } = asRegistryError(error);
  return status === undefined ? reason === 'Unreachable' : [405, 411, 413, 502, 504].includes(status);
}

async function* inChunks(chunks: Chunks, size: number): AsyncGenerator<Buffer> {
  let pending: Uint8Array[] = [];
  let held = 0;
  for await (const chunk of chunks) {
    pending.push(chunk);
    held += chunk.length;
    if (held < size) continue;
    let rest = Buffer.concat(pending);
    for (; rest.length >= size; rest = rest.subarray(size)) yield rest.subarray(0, size);
    pending = [rest];
    held = rest.length;
  }
  if (held > 0) yield Buffer.concat(pending);
}
