import type { Credential, PasswordCredential } from '../lib/oci/credential.ts';
import { RegistryError } from '../lib/oci/errors.ts';
import type { Connection } from '../lib/oci/http/connection.ts';
import type { HttpRequest } from '../lib/oci/http/transport.ts';
import type { Lister } from './model.ts';

export interface SearchOptions {
  readonly connection: (host: string) => Connection;
  readonly credential?: Credential;
  readonly signal?: AbortSignal;
}

export const HUB_API = 'hub.docker.com';
const MAX_RESPONSE_BYTES = 8 * 1024 * 1024;
const MAX_PAGES = 1000;
const PAGE_SIZE = 100;

/** Lists repositories without `_catalog`: those of the credential's Docker Hub account, or the results of a search. */
export async function searchRepositories(lister: Lister, registry: string, options: SearchOptions): Promise<string[]> {
  const { connection, credential, signal } = options;
  const password = credential && 'password' in credential ? credential : undefined;
  const requestJson: RequestJson = async (host, path, request, requestCredential) => {
    const response = await connection(host).expect(
      path,
      { ...request, signal },
      { credential: requestCredential, scopes: [] },
    );
    return response.json(MAX_RESPONSE_BYTES);
  };
  const limit = lister.maxItems && lister.maxItems > 0 ? lister.maxItems : Number.POSITIVE_INFINITY;
  const readPage =
    lister.type === 'index'
      ? search(requestJson, registry, lister.search ?? '', password)
      : await account(requestJson, password);
  const names: string[] = [];
  for (let page = 1; page <= MAX_PAGES; page++) {
    const { found, more } = await readPage(page);
    names.push(...found);
    // More names than the limit are returned, so that the caller can tell that the list was cut.
    if (!more || names.length > limit) return names;
  }
  throw new RegistryError('BrokenReply', `the repositories of ${registry} fill more than ${MAX_PAGES} pages`);
}

type RequestJson = (
  host: string,
  path: string,
  request: HttpRequest,
  requestCredential?: Credential,
) => Promise<Readonly<Record<string, unknown>>>;
type PageReader = (page: number) => Promise<{ found: string[]; more: boolean }>;

/** Reads pages of the v1 search API, which `docker search` uses. */
function search(
  requestJson: RequestJson,
  registry: string,
  term: string,
  credential: PasswordCredential | undefined,
): PageReader {
  const host = /(?:^|\.)docker\.(?:io|com)$/.test(registry) ? 'index.docker.io' : registry;
  return async (page) => {
    const query = new URLSearchParams({ q: term, n: String(PAGE_SIZE), page: String(page) }).toString();
    const { results, num_pages: pages } = await requestJson(host, `/v1/search?${query}`, { method: 'GET' }, credential);
    return { found: namesIn(results), more: page < Number(pages) };
  };
}

async function account(requestJson: RequestJson, credential: PasswordCredential | undefined): Promise<PageReader> {
  if (!credential) throw new RegistryError('LoginRefused', 'the dockerhub lister needs a user and password');
  const { username, password } = credential;
  const { token } = await requestJson(HUB_API, '/v2/users/login', {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ username, password }),
  });
  if (typeof token !== 'string') throw new RegistryError('BrokenReply', `${HUB_API} gave no token`);
  const path = `/v2/namespaces/${encodeURIComponent(username)}/repositories?page_size=${PAGE_SIZE}`;
  return async (page) => {
    const { results, next } = await requestJson(
      HUB_API,
      `${path}&page=${page}`,
      { method: 'GET' },
      { bearerToken: token },
    );
    return { found: namesIn(results).map((name) => `${username.toLowerCase()}/${name}`), more: Boolean(next) };
  };
}

function namesIn(results: unknown): string[] {
  const items: unknown[] = Array.isArray(results) ? results : [];
  return items.flatMap((item) => (hasName(item) ? [item.name] : []));
}

function hasName(item: unknown): item is { name: string } {
  return typeof item === 'object' && item !== null && 'name' in item && typeof item.name === 'string';
}
