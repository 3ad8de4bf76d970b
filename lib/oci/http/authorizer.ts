import { LRUCache } from 'lru-cache';
import { unlessAborted } from '../../async/deadline.ts';
import { basicAuthorization, type Credential } from '../credential.ts';
import { digestOf } from '../digest.ts';
import { RegistryError } from '../errors.ts';
import { type Challenge, parseChallenges } from './challenge.ts';
import type { HttpResponse } from './response.ts';
import type { HttpRequest } from './transport.ts';

type Send = (url: URL, request: HttpRequest) => Promise<HttpResponse>;

/** Who asks, and for what. */
export interface Claim {
  readonly credential: Credential | undefined;
  /** Such as `repository:library/nginx:pull`. */
  readonly scopes: readonly string[];
}

interface Token {
  readonly header: Promise<string>;
  expiresAt: number;
}

const MAX_TOKEN_RESPONSE_BYTES = 256 * 1024;
const DEFAULT_TOKEN_LIFE_S = 60;
/** Bounds how long a token hides that its credential has been revoked. */
const LONGEST_TOKEN_LIFE_S = 300;
const MAX_REALM_REDIRECTS = 3;

/** Answers one origin's Basic or Bearer challenge, and keeps its tokens by credential and scope. */
export class Authorizer {
  readonly #send: Send;
  readonly #allowPlainRealm: boolean;
  readonly #tokens = new LRUCache<string, Token>({ max: 2000 });
  #challenge: Challenge | undefined;

  constructor(send: Send, allowPlainRealm: boolean) {
    this.#send = send;
    this.#allowPlainRealm = allowPlainRealm;
  }

  /** Sends a request, answering the challenge that the origin made last, and then a new one if it makes one. */
  async send(url: URL, request: HttpRequest, claim: Claim): Promise<HttpResponse> {
    const attempt = (authorization: string | undefined): Promise<HttpResponse> =>
      this.#send(url, { ...request, headers: { ...request.headers, authorization } });
    const key = keyOf(claim);
    const known = this.#challenge;
    const reused = this.#liveToken(key);
    const first = await this.#header(claim, key, request.signal);
    const response = await attempt(first);
    if (response.status !== 401) return response;

    const challenge = chooseChallenge(response);
    if (!challenge) return response;
    this.#challenge = challenge;
    // A token that was fetched for this very request, as the registry asks, has been refused for good.
    if (!reused && known && sameService(known, challenge) && coversScope(claim, challenge)) return response;
    if (this.#tokens.peek(key) === reused || !coversScope(claim, challenge)) this.#tokens.delete(key);
    const failure = await response.failure();
    const second = await this.#header(withScopeOf(claim, challenge), key, request.signal);
    if (second === undefined || (second === first && challenge.scheme === 'basic')) throw failure;
    return attempt(second);
  }

  #liveToken(key: string): Token | undefined {
    const token = this.#tokens.get(key);
    return token && token.expiresAt > performance.now() ? token : undefined;
  }

  async #header(claim: Claim, key: string, signal: AbortSignal | undefined): Promise<string | undefined> {
    const { credential } = claim;
    if (credential && 'bearerToken' in credential) return `Bearer ${credential.bearerToken}`;
    if (this.#challenge?.scheme === 'bearer') {
      return unlessAborted((this.#liveToken(key) ?? this.#startToken(this.#challenge, claim, key)).header, signal);
    }
    return this.#challenge && credential && 'password' in credential ? basicAuthorization(credential) : undefined;
  }

  /** All who need the token share its request, so no single caller's signal ends it. */
  #startToken(challenge: Challenge, claim: Claim, key: string): Token {
    const token: Token = {
      expiresAt: Number.POSITIVE_INFINITY,
      header: this.#fetchToken(challenge, claim).then(({ value, seconds }) => {
        token.expiresAt = performance.now() + Math.min(seconds, LONGEST_TOKEN_LIFE_S) * 900;
        return `Bearer ${value}`;
      }),
    };
    token.header.catch(() => {
      token.expiresAt = 0;
    });
    this.#tokens.set(key, token);
    return token;
  }

  async #fetchToken(challenge: Challenge, claim: Claim): Promise<{ value: string; seconds: number }> {
    const realm = URL.parse(challenge.parameters.get('realm') ?? '');
    if (!realm || !(realm.protocol === 'https:' || (realm.protocol === 'http:' && this.#allowPlainRealm))) {
      throw new RegistryError('BrokenReply', 'the registry names a token service that is not an HTTPS URL');
    }
    const response = await this.#askRealm(realm, tokenRequest(realm, challenge, claim));
    // A token service that cannot be found says nothing about the image.
    if (!response.ok) throw await response.failure(response.status === 404 ? 'BrokenReply' : undefined);
    const body = await response.json(MAX_TOKEN_RESPONSE_BYTES);
    const value = body.token || body.access_token;
    if (typeof value !== 'string' || !/^[!-~]+$/.test(value)) throw response.broken('the response holds no token');
    return { value, seconds: Number(body.expires_in) > 0 ? Number(body.expires_in) : DEFAULT_TOKEN_LIFE_S };
  }

  async #askRealm(realm: URL, [url, request]: [URL, HttpRequest]): Promise<HttpResponse> {
    let response = await this.#send(url, request);
    for (let hop = 0; hop < MAX_REALM_REDIRECTS && isRedirect(response); hop++) {
      await response.discard();
      const next = response.resolve(response.header('location'));
      response = await this.#send(next, next.origin === realm.origin ? request : { method: 'GET' });
    }
    return response;
  }
}

export function isRedirect({ status }: HttpResponse): boolean {
  return [301, 302, 303, 307, 308].includes(status);
}

/** GET works everywhere, whereas several registries refuse the POST form. Only an identity token needs it. */
function tokenRequest(realm: URL, challenge: Challenge, { credential, scopes }: Claim): [URL, HttpRequest] {
  const service = challenge.parameters.get('service');
  if (credential && 'identityToken' in credential) {
    const form = { grant_type: 'refresh_token', refresh_token: credential.identityToken, client_id: 'larder' };
    const body = new URLSearchParams({ ...form, service: service ?? '', scope: scopes.join(' ') }).toString();
    return [realm, { method: 'POST', headers: { 'content-type': 'application/x-www-form-urlencoded' }, body }];
  }
  const url = new URL(realm);
  if (service) url.searchParams.set('service', service);
  for (const scope of scopes) url.searchParams.append('scope', scope);
  const authorization = credential && 'password' in credential ? basicAuthorization(credential) : undefined;
  return [url, { method: 'GET', headers: { authorization } }];
}

function chooseChallenge(response: HttpResponse): Challenge | undefined {
  const challenges = parseChallenges(response.header('www-authenticate') ?? '');
  return challenges.find(({ scheme }) => scheme === 'bearer') ?? challenges.find(({ scheme }) => scheme === 'basic');
}

function sameService(a: Challenge, b: Challenge): boolean {
  return a.scheme === b.scheme && a.parameters.get('realm') === b.parameters.get('realm');
}

function scopesOf(challenge: Challenge): string[] {
  return challenge.parameters.get('scope')?.split(' ').filter(Boolean) ?? [];
}

function coversScope(claim: Claim, challenge: Challenge): boolean {
  return scopesOf(challenge).every((scope) => claim.scopes.includes(scope));
}

/** The registry's own scopes go first, since some token services read only one. */
function withScopeOf(claim: Claim, challenge: Challenge): Claim {
  return { ...claim, scopes: [...new Set([...scopesOf(challenge), ...claim.scopes])] };
}

function keyOf({ credential, scopes }: Claim): string {
  return `${credential ? digestOf(JSON.stringify(credential)) : ''} ${scopes.join(' ')}`;
}
