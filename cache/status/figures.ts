/** What the command line and the status page both say of a cache's status. */

import { formatSize } from '../../lib/base/size.ts';
import type { CacheStatus, Collection, StoreStatus, Traffic } from '../../lib/control/api.ts';
import type { Quota } from '../../lib/oci/http/headers.ts';

/** The share of requests that were hits, from 0 to 1. It is undefined before the first request. */
export function hitRate({ hits, misses }: Traffic): number | undefined {
  return hits + misses > 0 ? hits / (hits + misses) : undefined;
}

/**
 * The bytes that nodes got without a download for them: those from the store, and those of a download that another
 * node shared. What the cache fetches ahead of any pull is not held against what the store has served.
 */
export function savedBytes({ servedBytes, hitBytes, upstreamBytes }: Traffic): number {
  return hitBytes + Math.max(0, servedBytes - hitBytes - upstreamBytes);
}

/** The pulls that were served while upstream failed. The operator's count goes further back, and the cache's is fresher. */
export function outagePullsOf({ traffic, allOutagePulls = 0 }: CacheStatus): number {
  return Math.max(traffic.outagePulls, allOutagePulls);
}

/** A share as a percentage. It is rounded down, so that 100% means all. */
export function percent(share: number | undefined): string {
  return share === undefined ? '–' : `${Math.floor(share * 100 + 1e-9)}%`;
}

export function describeUse({ usedBytes, maxBytes, rebuiltRecords = 0 }: StoreStatus): string {
  const cap = maxBytes ? ` of ${formatSize(maxBytes)} (${percent(usedBytes / maxBytes)})` : ', with no cap';
  const rebuilt = rebuiltRecords > 0 ? `; ${rebuiltRecords} record${rebuiltRecords > 1 ? 's' : ''} rebuilt` : '';
  return formatSize(usedBytes) + cap + rebuilt;
}

/** Says what the store holds that Larder will not delete, and which of its copies take no more. */
export function storeNotes({ unownedImages = 0, sharedUntil, stalledCopies = [] }: StoreStatus): string[] {
  const unowned = `Images that Larder has no record of storing: ${unownedImages}. They stay until \`larder store claim\`.`;
  const shared =
    sharedUntil === 'claimed'
      ? 'An earlier install has used this store and may still do so. Nothing is deleted until `larder store claim`.'
      : `Another install uses this store, so nothing is deleted. If it stays silent, that ends on ${sharedUntil?.slice(0, 10)}.`;
  return [
    ...(unownedImages > 0 ? [unowned] : []),
    ...(sharedUntil ? [shared] : []),
    ...stalledCopies.map(({ node, message }) => `The store on ${node} takes no more copies: ${message}.`),
  ];
}

export function describeQuota(quota: Quota | undefined): string {
  if (!quota) return '';
  return `${quota.remaining}${quota.limit === undefined ? '' : ` of ${quota.limit}`} pulls left`;
}

export function describeCollection(collection: Collection | undefined): string {
  if (!collection) return 'none since the cache started';
  const { trigger, startedAt, durationMs, bytesFreed, error } = collection;
  const result = `freed ${formatSize(Math.max(0, bytesFreed))} in ${(durationMs / 1000).toFixed(1)} s`;
  return `${error ? `failed (${error})` : result} at ${startedAt.slice(0, 19)}Z, on ${trigger}`;
}
