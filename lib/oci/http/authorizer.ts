import { LRUCache } from 'lru-cache';
import { unlessAborted } from '../abort.ts';
import { digestOf } from '../digest.ts';
import { RegistryError } from '../errors.ts';
import { basicAuthorization, type Login } from '../login.ts';
import { type Challenge, parseChallenges } from './challenge.ts';
import type { Reply } from './reply.ts';
import type { HttpRequest } from './transport.ts';

type Send = (url: URL, request: HttpRequest) => Promise<Reply>;

/** Who asks, and for what. */
export interface Claim {
  readonly login: Login | undefined;
  /** Such as `repository:library/nginx:pull`. */
  readonly scopes: readonly string[];
}

interface Token {
  readonly header: Promise<string>;
  expiresAt: number;
}

const MAX_TOKEN_REPLY_BYTES = 256 * 1024;
const DEFAULT_TOKEN_LIFE_S = 60;
/** Bounds how long a token hides that its login has been revoked. */
const LONGEST_TOKEN_LIFE_S = 300;
const MAX_REALM_REDIRECTS = 3;

/** Answers one origin's Basic or Bearer challenge, and keeps its tokens by login and scope. */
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
  async send(url: URL, request: HttpRequest, claim: Claim): Promise<Reply> {
    const attempt = (authorization: string | undefined): Promise<Reply> =>
      this.#send(url, { ...request, headers: { ...request.headers, authorization } });
    const key = keyOf(claim);
    const known = this.#challenge;
    const reused = this.#liveToken(key);
    const first = await this.#header(claim, key, request.signal);
    const reply = await attempt(first);
    if (reply.status !== 401) return reply;

    const challenge = chooseChallenge(reply);
    if (!challenge) return reply;
    this.#challenge = challenge;
    // A token that was fetched for this very request, as the registry asks, has been refused for good.
    if (!reused && known && sameService(known, challenge) && coversScope(claim, challenge)) return reply;
    if (this.#tokens.peek(key) === reused || !coversScope(claim, challenge)) this.#tokens.delete(key);
    const failure = await reply.failure();
    const second = await this.#header(withScopeOf(claim, challenge), key, request.signal);
    if (second === undefined || (second === first && challenge.scheme === 'basic')) throw failure;
    return attempt(second);
  }

  #liveToken(key: string): Token | undefined {
    const token = this.#tokens.get(key);
    return token && token.expiresAt > performance.now() ? token : undefined;
  }

  async #header(claim: Claim, key: string, signal: AbortSignal | undefined): Promise<string | undefined> {
    const { login } = claim;
    if (login && 'bearerToken' in login) return `Bearer ${login.bearerToken}`;
    if (this.#challenge?.scheme === 'bearer') {
      return unlessAborted((this.#liveToken(key) ?? this.#startToken(this.#challenge, claim, key)).header, signal);
    }
    return this.#challenge && login && 'password' in login ? basicAuthorization(login) : undefined;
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
    const reply = await this.#askRealm(realm, tokenRequest(realm, challenge, claim));
    // A token service that cannot be found says nothing about the image.
    if (!reply.ok) throw await reply.failure(reply.status === 404 ? 'BrokenReply' : undefined);
    const body = await reply.json(MAX_TOKEN_REPLY_BYTES);
    const value = body.token || body.access_token;
    if (typeof value !== 'string' || !/^[!-~]+$/.test(value)) throw reply.broken('the reply holds no token');
    return { value, seconds: Number(body.expires_in) > 0 ? Number(body.expires_in) : DEFAULT_TOKEN_LIFE_S };
  }

  async #askRealm(realm: URL, [url, request]: [URL, HttpRequest]): Promise<Reply> {
    let reply = await this.#send(url, request);
    for (let hop = 0; hop < MAX_REALM_REDIRECTS && isRedirect(reply); hop++) {
      await reply.discard();
      const next = reply.resolve(reply.header('location'));
      reply = await this.#send(next, next.origin === realm.origin ? request : { method: 'GET' });
    }
    return reply;
  }
}

export function isRedirect({ status }: Reply): boolean {
  return [301, 302, 303, 307, 308].includes(status);
}

/** GET works everywhere, whereas several registries refuse the POST form. Only an identity token needs it. */
function tokenRequest(realm: URL, challenge: Challenge, { login, scopes }: Claim): [URL, HttpRequest] {
  const service = challenge.parameters.get('service');
  if (login && 'identityToken' in login) {
    const form = { grant_type: 'refresh_token', refresh_token: login.identityToken, client_id: 'larder' };
    const body = new URLSearchParams({ ...form, service: service ?? '', scope: scopes.join(' ') }).toString();
    return [realm, { method: 'POST', headers: { 'content-type': 'application/x-www-form-urlencoded' }, body }];
  }
  const url = new URL(realm);
  if (service) url.searchParams.set('service', service);
  for (const scope of scopes) url.searchParams.append('scope', scope);
  const authorization = login && 'password' in login ? basicAuthorization(login) : undefined;
  return [url, { method: 'GET', headers: { authorization } }];
}

function chooseChallenge(reply: Reply): Challenge | undefined {
  const challenges = parseChallenges(reply.header('www-authenticate') ?? '');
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

function keyOf({ login, scopes }: Claim): string {
  return `${login ? digestOf(JSON.stringify(login)) : ''} ${scopes.join(' ')}`;
}
