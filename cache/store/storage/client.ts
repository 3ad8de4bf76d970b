/** What each cloud's adapter gets and gives. An adapter is loaded on first use, along with its cloud's library. */
import { readFileSync } from 'node:fs';
import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import { createSecureContext } from 'node:tls';
import { type Environment, proxyFor } from '../../../lib/oci/http/proxy-env.ts';
import { trustedCas } from '../../../lib/oci/http/transport.ts';

/** A storage driver's parameters, as Distribution takes them. */
export type Parameters = Readonly<Record<string, unknown>>;

export interface BucketPage {
  readonly objects: readonly { readonly name: string; readonly size: number; readonly modified: Date | undefined }[];
  /** The token of the next page, if there is one. */
  readonly next: string | undefined;
}

export interface BucketClient {
  /** How many names one call of `remove` takes. */
  readonly batch: number;
  list(prefix: string, token: string | undefined, signal: AbortSignal): Promise<BucketPage>;
  remove(names: readonly string[], signal: AbortSignal): Promise<void>;
  readonly agents: Agents;
}

export interface Agents {
  readonly httpAgent: HttpAgent;
  readonly httpsAgent: HttpsAgent;
}

/** A parameter as text. It is undefined if it is missing or empty. */
export function textOf(value: unknown): string | undefined {
  return typeof value === 'string' || typeof value === 'boolean' ? String(value) || undefined : undefined;
}

export function isTrue(value: unknown): boolean {
  return /^(1|t|true)$/i.test(textOf(value) ?? '');
}

/** Agents that reach `endpoint` as Distribution does: through the same proxy, and with the system's CAs. */
export function agentsFor(endpoint: URL, env: Environment, { skipverify }: Parameters, caFile?: string): Agents {
  // Node understands fewer forms of NO_PROXY than Go, so the endpoint's exemption is worked out here.
  const proxy = proxyFor(endpoint, env);
  const exempt = proxy ? [] : [endpoint.hostname, `.${endpoint.hostname}`];
  const proxyEnv = {
    HTTP_PROXY: proxyFor(new URL('http://any.invalid'), env) ?? proxy,
    HTTPS_PROXY: proxyFor(new URL('https://any.invalid'), env) ?? proxy,
    NO_PROXY: [env.NO_PROXY || env.no_proxy || [], ...exempt].flat().join(),
  };
  const ca = caFile ? readFileSync(caFile) : trustedCas();
  const tls = { secureContext: createSecureContext({ ca }), rejectUnauthorized: !isTrue(skipverify) };
  return {
    httpAgent: new HttpAgent({ keepAlive: true, proxyEnv }),
    httpsAgent: new HttpsAgent({ keepAlive: true, proxyEnv, ...tls }),
  };
}

export function agentOf({ httpAgent, httpsAgent }: Agents, url: URL): HttpAgent {
  return url.protocol === 'http:' ? httpAgent : httpsAgent;
}
