/** The cache's control API: JSON over its pull port, for those who hold the token. */

import type { PasswordCredential } from '../oci/credential.ts';
import type { Digest } from '../oci/digest.ts';
import type { FailureReason } from '../oci/errors.ts';
import type { Quota } from '../oci/http/headers.ts';
import type { SalvageDetails, Salvaged, Survey } from './salvage.ts';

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
  /** Upstream has said that it no longer has the image. */
  readonly lastCopy?: boolean;
  readonly salvaged?: Salvaged;
  /** How many nodes have a store with the whole image. Without it, there is one store. */
  readonly copies?: number;
  readonly storedAt: string;
  readonly pulledAt: string;
}

export interface ImageList {
  readonly images: readonly StoredImage[];
  /** The value for `since` in the next call. */
  readonly revision: string;
  /** The images that have changed. Those that `images` lacks have gone. Without this field, the list is complete. */
  readonly changed?: readonly string[];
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
  /** The name may not be an image, so a failure to reach its host is kept out of the cache's status and metrics. */
  readonly tentative?: boolean;
}

/** A fill outlives its request. After `filling`, ask again: the same request joins it. */
export type FillResult =
  | { readonly state: 'stored'; readonly stored: StoredImage }
  | { readonly state: 'filling'; readonly stored?: StoredImage }
  | { readonly state: 'failed'; readonly stored?: StoredImage; readonly failure: Failure };

export interface SalvageRequest extends ImageRequest, SalvageDetails {}

export type SalvageResult = FillResult | { readonly state: 'incomplete'; readonly survey: Survey };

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

/** What the cluster wants kept. Until a replica has been told, it evicts and expires nothing. */
export interface RetentionSet {
  /** Tells this install from others that use the same store, in this cluster or another. */
  readonly install?: string;
  /** When it was installed. What was stored earlier was stored by another. */
  readonly installedAt?: string;
  /** Never evicted or expired: what is in use or retained, and the digests that running pods have. */
  readonly keep: readonly string[];
  /** Unused images that have a CachedImage: evicted under pressure, but expired by the operator alone. */
  readonly known: readonly string[];
  /** The images of workloads' older revisions: evicted after what upstream still has, and never expired. */
  readonly revisions?: readonly string[];
  /** The capacity of the store's PersistentVolumeClaim, if it has one. */
  readonly volumeBytes?: number;
  /** The nodes' platforms. Images that pulls bring in are completed for these. */
  readonly platforms: readonly string[];
  /** How many stores hold each image that upstream does not give. The status page shows it. */
  readonly lastCopies?: Readonly<Record<string, number>>;
  /** Stored images that some of their pods could not pull with upstream gone. The status page shows them. */
  readonly inaccessible?: readonly string[];
  /** The pulls that all replicas, past and present, have served while upstream failed. */
  readonly outagePulls?: number;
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

export interface StoreProblem {
  readonly kind: 'DamagedRecord' | 'StaleRecord' | 'MissingTag' | 'MissingContent' | 'CorruptContent';
  readonly repository: string;
  readonly digest?: Digest;
  /** Which store has it, where each replica has its own. */
  readonly node?: string;
  /** The images that it affects. */
  readonly images: readonly string[];
}

/** The progress and the findings of `larder store verify`. */
export interface Verification {
  readonly startedAt: string;
  readonly repair: boolean;
  readonly running: boolean;
  /** How many stores are read, where each replica has its own. */
  readonly stores?: number;
  readonly repositories: number;
  readonly images: number;
  readonly checkedBytes: number;
  readonly totalBytes: number;
  readonly problems: readonly StoreProblem[];
  /** The images that lack a part, and must be fetched again. */
  readonly incomplete: readonly string[];
  /** Why the verification could not be finished. */
  readonly error?: string;
}

export interface StoreStatus {
  readonly kind: 'embedded' | 'distribution';
  /** When the store was first used. It is unknown for a store of version 1. */
  readonly createdAt?: string;
  /** The store goes with its pod. */
  readonly ephemeral?: boolean;
  readonly usedBytes: number;
  readonly maxBytes?: number;
  /** Why the store cannot be read or written now. */
  readonly failure?: Failure;
  /** What must be kept is larger than `maxBytes`. */
  readonly overCap: boolean;
  readonly collecting: boolean;
  readonly lastCollection?: Collection;
  /** How many missing, damaged or stale records have been rebuilt since the replica started. */
  readonly rebuiltRecords?: number;
  /** How many images were found in the store with no record. They are never deleted. */
  readonly unownedImages?: number;
  /**
   * Another install uses the store, so nothing is deleted. That ends at this time if the other stays silent. It is
   * `claimed` if the other leaves no sign of life.
   */
  readonly sharedUntil?: string;
  /** The other replicas whose own stores take no more images. */
  readonly stalledCopies?: readonly { readonly node: string; readonly message: string }[];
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
  /** Pulls that the store answered while upstream failed, or no longer had the image. */
  readonly outagePulls: number;
  readonly servedBytes: number;
  /** The part of `servedBytes` that came from the store, less the first pull of each blob that was downloaded. */
  readonly hitBytes: number;
  readonly upstreamBytes: number;
}

export interface CacheStatus {
  readonly version: string;
  readonly startedAt: string;
  readonly store: StoreStatus;
  /** A fingerprint of the replica's scoped-token key, by which the operator sees that a new key has reached it. */
  readonly scopedTokenKeyId?: string;
  readonly traffic: Traffic;
  /** The operator's count of `outagePulls`, which outlasts restarts and lags by a few seconds. */
  readonly allOutagePulls?: number;
  /** The replicas that have a store of their own and gave no status. */
  readonly silentStores?: readonly string[];
  readonly upstreams: readonly UpstreamStatus[];
  readonly downloads: readonly DownloadStatus[];
  /** Oldest first. */
  readonly history: readonly (Traffic & { readonly at: string; readonly usedBytes: number })[];
}

/** A replica is `filling` until it has what the others' stores hold, and `leaving` while it waits for a successor. */
export type ReplicaState = 'filling' | 'ready' | 'leaving';

/** Why a replica's own store falls behind the others'. */
export interface Shortfall {
  readonly message: string;
  /** How many images it has failed to copy. A store that does not answer lacks all. */
  readonly images: number;
}

/** A record as it is stored: the text of its snapshot and of its journal entries. */
export interface RecordCopy {
  readonly snapshot?: string;
  readonly entries?: readonly string[];
}

export interface RecordList {
  readonly records: readonly RecordCopy[];
  /** These are all the records, and not only those that have changed. */
  readonly complete: boolean;
  readonly revision: string;
  /** With a complete list, the images that the replica has been told to keep. */
  readonly keep?: readonly string[];
  /** When the oldest store that this one has copied from, or else this one, was first used. */
  readonly createdAt?: string;
}

/** Each call is `POST /control/<name>`. */
export interface ControlCalls {
  /** Completes an image in the store. Answers within about 20 seconds. */
  fill: { request: FillRequest; response: FillResult };
  /** Stores an image that upstream does not give, by the digest that pods run. Answers as `fill` does. */
  salvage: { request: SalvageRequest; response: SalvageResult };
  check: { request: ImageRequest; response: CheckResult };
  /** Answers from the records alone, with no request upstream. */
  access: { request: ImageRequest; response: AccessReport };
  /**
   * Lists the complete images. One with a lost or corrupt part drops out as soon as that is noticed. `among` names the
   * replicas that are asked: when those change, each reads what the others wrote, as it may own their repositories.
   * `since` is the revision of an earlier answer, and asks for the changes alone.
   */
  images: { request: { readonly among?: readonly string[]; readonly since?: string }; response: ImageList };
  /** Forgets an image, unless it may be somebody else's. The next collection frees the bytes that nothing else uses. */
  remove: { request: { readonly image: string }; response: object };
  /**
   * Lets anyone pull a stored image and its attachments, whatever upstream says. With `ifPublic`, it instead makes the
   * image as public as its repository is upstream.
   */
  publish: { request: { readonly image: string; readonly ifPublic?: boolean }; response: object };
  /** Makes all that the store holds this install's own, and says how many images had no record. */
  claim: { request: object; response: { readonly images: number } };
  needs: { request: RetentionSet; response: object };
  /** Collects garbage, and answers when that is done. */
  collect: { request: { readonly trigger: Collection['trigger'] }; response: Collection };
  /** Reports on the running or last verification of the store. With `start`, one begins unless one is running. */
  verify: {
    request: { readonly start?: boolean; readonly repair?: boolean };
    response: { readonly verification?: Verification; readonly node?: string };
  };
  /** Between replicas: stops writes for that long, and answers once those under way have ended. Zero resumes. */
  pause: { request: { readonly by: string; readonly forMs: number }; response: { readonly holds: Leases } };
  /** Between replicas: announces the replica at `from`, and asks which records have been written since a revision. */
  greet: {
    request: { readonly from: string; readonly since?: string };
    response: {
      readonly collecting: boolean;
      readonly revision: string;
      readonly written?: readonly string[];
      /** It is empty where the cluster does not tell a pod its zone. */
      readonly zone: string;
      readonly state?: ReplicaState;
      /** The ID of a store that replicas share. It is empty while that cannot be read. */
      readonly sharedStore?: string;
      readonly node?: string;
      readonly shortfall?: Shortfall;
    };
  };
  /**
   * Between replicas that have different stores: gives the records that have changed since a revision. The caller has
   * copied everything up to the revision `copied`.
   */
  records: {
    request: { readonly from: string; readonly since?: string; readonly copied?: string };
    response: RecordList;
  };
  /** Passes on all the records of the replica at `of`, which has no call to list them. */
  offer: { request: { readonly of: string; readonly records: readonly RecordCopy[] }; response: object };
  status: { request: object; response: CacheStatus };
}

export type CallName = keyof ControlCalls;
export type RequestOf<Name extends CallName> = ControlCalls[Name]['request'];
export type ResponseOf<Name extends CallName> = ControlCalls[Name]['response'];

/** The whole cache, however many replicas it has. */
export interface CacheControl {
  call<Name extends CallName>(name: Name, request: RequestOf<Name>, signal?: AbortSignal): Promise<ResponseOf<Name>>;
}
