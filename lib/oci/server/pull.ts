import type { PasswordCredential } from '../credential.ts';
import type { ImageSource } from '../repository.ts';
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
  /** The client only asks whether it could pull. Nothing is stored or counted for it. */
  readonly dryRun: boolean;
  result?: PullResult;
  /** Upstream turned the anonymous request away, and might answer differently to a credential. */
  tryCredential?: boolean;
  /** For how long this manifest may be given again, for the same name and credential, without asking the source. */
  freshMs?: number;
  /** The whole blob was checked against its digest before its first byte was sent. */
  intact?: boolean;
}

export type OpenSource = (pull: Pull) => ImageSource | Promise<ImageSource>;

/** A pull that has ended. */
export interface PullReport {
  readonly route: Route;
  readonly method: string;
  readonly status: number;
  readonly result: PullResult | undefined;
  readonly bytes: number;
  readonly durationMs: number;
  readonly error?: string;
}

/** The response headers through which the proxy learns what the cache knows. */
export const PullHeader = {
  result: 'larder-result',
  freshMs: 'larder-fresh-ms',
  intact: 'larder-intact',
  tryCredential: 'larder-try-credential',
} as const;

/** The request header that makes the HEAD of a manifest a dry run. */
export const DRY_RUN_HEADER = 'larder-dry-run';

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
