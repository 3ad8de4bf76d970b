import { parseCachePath } from '../cache-name.ts';
import { type Digest, isDigest } from '../digest.ts';
import { isTag, type RepositoryName } from '../reference.ts';
import { HttpError } from './http-error.ts';

/** What a request to the distribution API is about. */
export type Route = { readonly name: RepositoryName; readonly path: string; readonly query: URLSearchParams } & (
  | { readonly kind: 'manifest'; readonly tagOrDigest: string }
  | { readonly kind: 'blob' | 'referrers'; readonly tagOrDigest: Digest }
  | { readonly kind: 'tags' | 'upload'; readonly tagOrDigest?: undefined }
);

const ROUTE = /^\/v2\/(.+)\/(?:(manifests|blobs|referrers)\/([^/]+)|(tags\/list)|blobs\/uploads\/[\w-]*)$/;

/** Reads a request's target. Every name in the result has passed the reference grammar. */
export function parseRoute(target: string): Route {
  const [pathname = ''] = target.split('?', 1);
  const query = new URLSearchParams(target.slice(pathname.length));
  const [, path, noun, escaped = '', tags] = ROUTE.exec(pathname) ?? [];
  if (!path) throw new HttpError(404, 'UNSUPPORTED', 'no such route');

  const base = { name: parseName(path, query.get('ns') ?? undefined), path, query };
  if (!noun) return { ...base, kind: tags ? 'tags' : 'upload' };
  const tagOrDigest = escaped.replace(/%3a/i, ':');
  if (noun === 'manifests' && (isTag(tagOrDigest) || isDigest(tagOrDigest)))
    return { ...base, kind: 'manifest', tagOrDigest };
  if (isDigest(tagOrDigest)) return { ...base, kind: noun === 'blobs' ? 'blob' : 'referrers', tagOrDigest };
  if (noun === 'manifests' && !tagOrDigest.includes(':'))
    throw new HttpError(404, 'MANIFEST_UNKNOWN', 'that is not a tag');
  throw new HttpError(400, 'DIGEST_INVALID', 'that is not a digest');
}

function parseName(path: string, namespace: string | undefined): RepositoryName {
  try {
    return parseCachePath(path, namespace);
  } catch (error) {
    throw new HttpError(400, 'NAME_INVALID', (error as Error).message);
  }
}
