import { sleep } from '../base/sleep.ts';
import type { Credential, CredentialSource } from '../oci/credential.ts';
import { digestOf } from '../oci/digest.ts';
import { asRegistryError, CredentialError, failedWith, type RegistryError } from '../oci/errors.ts';
import type { RepositoryName } from '../oci/reference.ts';
import type { ImageSource } from '../oci/repository.ts';
import type { Breaker } from './breaker.ts';

/** A credential, or a function that gives the current one. Undefined means anonymous. */
export type CredentialOption = Credential | CredentialSource | undefined;

/** A registry that may hold a repository: the repository's own, or a mirror. */
export interface Endpoint {
  readonly name: RepositoryName;
  readonly breaker: Breaker;
  /** The credentials to try. The next is used when the registry refuses one or has no quota left for it. */
  readonly credentials: readonly CredentialOption[];
  /** Set for a mirror that is still asked when the repository's own registry wants a credential. */
  readonly moved?: boolean;
  readonly open: (credential: Credential | undefined) => ImageSource;
}

export interface EndpointRequest<T> {
  /** The kind of request. Registries limit the rate of each kind separately. */
  readonly kind: 'resolve' | 'manifest' | 'blob' | 'list';
  readonly send: (source: ImageSource) => Promise<T>;
  readonly signal: AbortSignal;
  /** No pull depends on the request, so it is not sent while the registry's Retry-After lasts. */
  readonly optional: boolean;
}

/**
 * How often to repeat a request after each status. The counts are containerd's: five after a 408 or 429, and one after
 * a 500, 503 or 504.
 */
const RETRIES: Readonly<Record<number, number>> = { 408: 5, 429: 5, 500: 1, 503: 1, 504: 1 };
const FIRST_RETRY_MS = 25;
/** The longest Retry-After that is waited for. */
const LONGEST_RETRY_MS = 1000;

/** Sends a request with each of the endpoint's credentials until one works. Rate-limited ones go last. */
export async function sendTo<T>(endpoint: Endpoint, request: EndpointRequest<T>): Promise<T> {
  const { breaker, name } = endpoint;
  const limited: (() => Promise<T>)[] = [];
  let failure: unknown;
  async function* attempts(): AsyncGenerator<() => Promise<T>> {
    for (const option of endpoint.credentials) {
      try {
        const credential = await currentCredential(option);
        const key = `${request.kind} ${credential ? digestOf(JSON.stringify(credential)) : ''}`;
        const attempt = (): Promise<T> => sendWithRetries(() => endpoint.open(credential), request, breaker, key);
        const limit = breaker.rateLimit(name.registry, key);
        if (!limit) yield attempt;
        else if (request.optional) failure = limit;
        else limited.push(attempt);
      } catch (error) {
        failure = error;
      }
    }
    yield* limited;
  }

  for await (const attempt of attempts()) {
    try {
      return await attempt();
    } catch (error) {
      if (!failedWith(error, 'LoginRefused', 'RateLimited')) throw error;
      failure = error;
    }
  }
  throw asRegistryError(failure);
}

/**
 * Returns the credential to use now. It fails with a `CredentialError`, so that a cloud's refusal is not taken for the
 * registry's.
 */
export async function currentCredential(option: CredentialOption): Promise<Credential | undefined> {
  try {
    return typeof option === 'function' ? await option() : option;
  } catch (cause) {
    const { reason, message } = asRegistryError(cause);
    throw new CredentialError(reason, message);
  }
}

async function sendWithRetries<T>(
  open: () => ImageSource,
  { send, signal, optional }: EndpointRequest<T>,
  breaker: Breaker,
  rateLimitKey: string,
): Promise<T> {
  for (let retries = 0; ; retries++) {
    try {
      const value = await send(open());
      breaker.record(rateLimitKey);
      return value;
    } catch (cause) {
      const error = asRegistryError(cause);
      const waitMs = optional && !breaker.allowsRetry(rateLimitKey) ? undefined : retryDelay(error, retries);
      if (waitMs === undefined) {
        if (!signal.aborted) breaker.record(rateLimitKey, error);
        throw error;
      }
      await sleep(waitMs, signal);
    }
  }
}

function retryDelay({ status = 0, retryAfterMs = 0 }: RegistryError, retries: number): number | undefined {
  if (retries >= (RETRIES[status] ?? 0) || retryAfterMs > LONGEST_RETRY_MS) return undefined;
  return Math.max(retryAfterMs, FIRST_RETRY_MS * 2 ** retries);
}
