import type { IncomingHttpHeaders } from 'node:http';
import type { PasswordCredential } from '../credential.ts';
import type { Digest } from '../digest.ts';
import type { ByteRange, ImageSource } from '../repository.ts';
import type { Route } from './route.ts';

/** `hit`: from the store. `miss`: from upstream, through the cache. `bypass`: from upstream, around the cache. */
export type PullResult = 'hit' | 'miss' | 'bypass';

/** One read of the distribution API. Its source fills in the fields that are not read-only. */
export interface Pull {
  readonly route: Route;
  readonly method: 'GET' | 'HEAD';
  readonly credential: PasswordCredential | undefined;
  /** Aborts when the client has its answer or has left. */
  readonly signal: AbortSignal;
  /** The client only asks whether it could pull. Nothing is stored for it. */
  readonly dryRun: boolean;
  /** The request comes from the webhook or another replica, and is not counted as a pull. */
  readonly uncounted: boolean;
  /** The redirects that the client can follow, with a way back if their target fails. Only the proxy has any. */
  readonly redirects: readonly string[];
  readonly zone: string | undefined;
  /** The replica that redirected the client here. */
  readonly owner: string | undefined;
  result?: PullResult;
  /** Upstream turned the anonymous request away, and might answer differently to a credential. */
  tryCredential?: boolean;
  /** For how long this manifest may be given again, for the same name and credential, without asking the source. */
  freshMs?: number;
  /** The whole blob was checked against its digest before its first byte was sent. */
  intact?: boolean;
}

/** Where a client is sent for a blob. `bytes` is how many it will get from the bucket. */
export type Redirect =
  | { readonly to: 'bucket'; readonly location: string; readonly bytes: number }
  | { readonly to: 'replica'; readonly address: string; readonly owner: string };

export interface PullSource extends ImageSource {
  /** Gives undefined when the blob is to be read from this source. */
  redirect?(digest: Digest, range: ByteRange | undefined): Promise<Redirect | undefined>;
}

export type OpenSource = (pull: Pull) => PullSource | Promise<PullSource>;

/** A pull that has ended. */
export interface PullReport {
  readonly route: Route;
  readonly method: string;
  readonly status: number;
  readonly result: PullResult | undefined;
  readonly bytes: number;
  /** The bytes that the client was sent to the bucket for. */
  readonly redirectedBytes?: number;
  readonly durationMs: number;
  readonly error?: string;
}

/** The response headers through which the proxy learns what the cache knows. */
export const PullHeader = {
  result: 'larder-result',
  freshMs: 'larder-fresh-ms',
  intact: 'larder-intact',
  tryCredential: 'larder-try-credential',
  /** On a redirect to another replica, these name that replica and the one that redirects. */
  replica: 'larder-replica',
  owner: 'larder-owner',
} as const;

/** The request headers that Larder's own parts send to the cache. Each sets the field of `Pull` that has its name. */
export const RequestHeader = {
  dryRun: 'larder-dry-run',
  uncounted: 'larder-uncounted',
  redirects: 'larder-redirects',
  zone: 'larder-zone',
  owner: PullHeader.owner,
} as const;

export function parseRequestHeaders(
  method: Pull['method'],
  headers: IncomingHttpHeaders,
): Pick<Pull, keyof typeof RequestHeader> {
  const textOf = (name: string): string | undefined => headers[name]?.toString();
  const dryRun = method === 'HEAD' && textOf(RequestHeader.dryRun) === 'true';
  return {
    dryRun,
    uncounted: dryRun || textOf(RequestHeader.uncounted) === 'true',
    redirects: textOf(RequestHeader.redirects)?.split(' ') ?? [],
    zone: textOf(RequestHeader.zone),
    owner: textOf(RequestHeader.owner),
  };
}

export function pullHeaders({
  result,
  freshMs,
  intact,
  tryCredential,
}: Pick<Pull, 'result' | 'freshMs' | 'intact' | 'tryCredential'>): Record<string, string> {
  return {
    ...(result && { [PullHeader.result]: result }),
    ...(freshMs && freshMs >= 1 && { [PullHeader.freshMs]: String(Math.floor(freshMs)) }),
    ...(intact && { [PullHeader.intact]: 'true' }),
    ...(tryCredential && { [PullHeader.tryCredential]: 'true' }),
  };
}
