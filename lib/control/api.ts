/** The cache's control API: JSON over its pull port, for those who hold the token. */

import type { PasswordCredential } from '../oci/credential.ts';
import type { Digest } from '../oci/digest.ts';
import type { FailureReason } from '../oci/errors.ts';
import type { Quota } from '../oci/http/headers.ts';

/**
 * Carries the control token. It is not Authorization, which the API server's pod proxy drops. With it, `/v2/` also
 * reads every stored image and takes pushes.
 */
export const TOKEN_HEADER = 'larder-token';

export interface Failure {
  readonly reason: FailureReason | 'StoreUnavailable' | 'StoreFull' | 'StoreReadOnly' | 'TooLarge';
  readonly message: string;
}

/** An image whose manifests and layers are all in the store, for the platforms named. Times are ISO 8601. */
export interface StoredImage {
  /** `repository:tag` or `repository@digest`, as `canonicalImage` writes it. */
  readonly image: string;
  readonly digest: Digest;
  /** Bytes of its stored manifests and layers. */
  readonly size: number;
  readonly platforms: readonly string[];
  readonly private: boolean;
  /** Set unless the image is open to anyone. `revision` changes when the answer of the `access` call may have. */
  readonly access?: { readonly revision: string; readonly closedToAll: boolean };
  readonly storedAt: string;
  readonly pulledAt: string;
}

export interface ImageRequest {
  readonly image: string;
  /** Tried in turn after anonymous access. */
  readonly logins?: readonly PasswordCredential[];
}

export interface FillRequest extends ImageRequest {
  readonly platforms?: readonly string[];
  /** Asks upstream where the tag points even when the image is stored. Otherwise a stored image costs no request. */
  readonly refresh?: boolean;
}

/** A fill outlives its request. After `filling`, ask again: the same request joins it. */
export type FillResult =
  | { readonly state: 'stored'; readonly stored: StoredImage }
  | { readonly state: 'filling'; readonly stored?: StoredImage }
  | { readonly state: 'failed'; readonly stored?: StoredImage; readonly failure: Failure };

/** What one HEAD request upstream found. */
export type CheckResult = ({ readonly digest: Digest } | { readonly failure: Failure }) & { readonly quota?: Quota };

/** Who could pull a stored image with upstream gone. */
export interface AccessReport {
  readonly anonymous: boolean;
  /** For each of the request's `logins`, in order. */
  readonly logins: readonly boolean[];
  /** The registry's words, if one of its policies blocks the image. */
  readonly blocked?: string;
  /** When the first of these grants runs out. */
  readonly until?: string;
}

/** What the cluster needs. Until a replica has been told, it evicts and expires nothing. */
export interface Needs {
  /** Never evicted or expired: what is in use or retained, and the digests that running pods have. */
  readonly keep: readonly string[];
  /** Unused images that have a CachedImage: evicted under pressure, but expired by the operator alone. */
  readonly known: readonly string[];
  /** Of the nodes. Images that pulls bring in are completed for these. */
  readonly platforms: readonly string[];
  /** Stored images that some of their pods could not pull with upstream gone. The status page shows them. */
  readonly inaccessible?: readonly string[];
}

/** Content that no image owns yet, and that fills or imports under way need. */
export type Leases = readonly { readonly repository: string; readonly digests: readonly Digest[] }[];

export interface Collection {
  readonly trigger: 'schedule' | 'demand' | 'pressure';
  readonly startedAt: string;
  readonly durationMs: number;
  readonly bytesFreed: number;
  readonly error?: string;
}

export interface StoreStatus {
  readonly kind: 'embedded' | 'distribution';
  readonly usedBytes: number;
  readonly maxBytes?: number;
  /** Why the store cannot be read or written now. */
  readonly failure?: Failure;
  /** What must be kept is larger than `maxBytes`. */
  readonly overCap: boolean;
  readonly collecting: boolean;
  readonly lastCollection?: Collection;
}

export interface UpstreamStatus {
  readonly registry: string;
  /** Why its last request failed; none when it was answered. */
  readonly failure?: Failure;
  readonly checkedAt: string;
  readonly quota?: Quota;
}

export interface DownloadStatus {
  readonly repository: string;
  readonly digest: Digest;
  readonly private: boolean;
  readonly receivedBytes: number;
  readonly size?: number;
}

/** Counts since the replica started. */
export interface Traffic {
  readonly hits: number;
  readonly misses: number;
  readonly servedBytes: number;
  readonly upstreamBytes: number;
}

export interface CacheStatus {
  readonly version: string;
  readonly startedAt: string;
  readonly store: StoreStatus;
  readonly traffic: Traffic;
  readonly upstreams: readonly UpstreamStatus[];
  readonly downloads: readonly DownloadStatus[];
  /** Oldest first. */
  readonly history: readonly (Traffic & { readonly at: string; readonly usedBytes: number })[];
}

/** Each call is `POST /control/<name>`. */
export interface ControlCalls {
  /** Completes an image in the store. Answers within about 20 seconds. */
  fill: { request: FillRequest; response: FillResult };
  check: { request: ImageRequest; response: CheckResult };
  /** Answers from the records alone, with no request upstream. */
  access: { request: ImageRequest; response: AccessReport };
  /**
   * Every stored image that is whole. One with a lost or corrupt part drops out as soon as that is noticed. `among` is
   * the replicas that are asked: when those change, each reads the records anew, as it may own other repositories.
   */
  images: { request: { readonly among?: readonly string[] }; response: { readonly images: readonly StoredImage[] } };
  /** Forgets an image. The next collection frees the bytes that nothing else uses. */
  remove: { request: { readonly image: string }; response: object };
  /** Lets anyone pull a repository whatever upstream says: for imports whose upstream cannot be asked. */
  publish: { request: { readonly repository: string }; response: object };
  needs: { request: Needs; response: object };
  /** Collects garbage, and answers when that is done. */
  collect: { request: { readonly trigger: Collection['trigger'] }; response: Collection };
  /** Between replicas: stops writes for that long, and answers once those under way have ended. Zero resumes. */
  pause: { request: { readonly by: string; readonly forMs: number }; response: { readonly holds: Leases } };
  /** Between replicas: says that the one at this address shares the store. */
  greet: { request: { readonly from: string }; response: { readonly collecting: boolean } };
  status: { request: object; response: CacheStatus };
}

export type CallName = keyof ControlCalls;
export type RequestOf<Name extends CallName> = ControlCalls[Name]['request'];
export type ResponseOf<Name extends CallName> = ControlCalls[Name]['response'];

/** The whole cache, however many replicas it has. */
export interface CacheControl {
  call<Name extends CallName>(name: Name, request: RequestOf<Name>, signal?: AbortSignal): Promise<ResponseOf<Name>>;
}
