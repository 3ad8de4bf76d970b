import type { CacheStatus, ResponseOf, Traffic, Verification } from './api.ts';

function total(counts: readonly Traffic[]): Traffic {
  const sum = (key: keyof Traffic): number => counts.reduce((all, count) => all + count[key], 0);
  return {
    hits: sum('hits'),
    misses: sum('misses'),
    outagePulls: sum('outagePulls'),
    servedBytes: sum('servedBytes'),
    hitBytes: sum('hitBytes'),
    upstreamBytes: sum('upstreamBytes'),
  };
}

/** The status of replicas that share a store, as one. `startedAt` is the latest, so it changes when any restarts. */
export function mergeStatuses(first: CacheStatus, ...others: CacheStatus[]): CacheStatus {
  const all = [first, ...others];
  const stores = all.map(({ store }) => store);
  const collections = stores.flatMap(({ lastCollection }) => lastCollection ?? []);
  const upstreams = all.flatMap((status) => status.upstreams).sort((a, b) => a.checkedAt.localeCompare(b.checkedAt));
  return {
    version: first.version,
    startedAt:
      all
        .map(({ startedAt }) => startedAt)
        .sort()
        .at(-1) ?? first.startedAt,
    store: {
      ...first.store,
      usedBytes: Math.max(...stores.map(({ usedBytes }) => usedBytes)),
      failure: stores.find(({ failure }) => failure)?.failure,
      overCap: stores.some(({ overCap }) => overCap),
      rebuiltRecords: stores.reduce((sum, { rebuiltRecords = 0 }) => sum + rebuiltRecords, 0),
      unownedImages: Math.max(...stores.map(({ unownedImages = 0 }) => unownedImages)),
      collecting: stores.some(({ collecting }) => collecting),
      lastCollection: collections.sort((a, b) => a.startedAt.localeCompare(b.startedAt)).at(-1),
    },
    allOutagePulls: Math.max(...all.map(({ allOutagePulls = 0 }) => allOutagePulls)),
    traffic: total(all.map(({ traffic }) => traffic)),
    upstreams: [...new Map(upstreams.map((upstream) => [upstream.registry, upstream])).values()],
    downloads: all.flatMap(({ downloads }) => downloads),
    history: first.history.map((point) => ({
      ...point,
      ...total(all.flatMap(({ history }) => history.findLast(({ at }) => at <= point.at) ?? [])),
    })),
  };
}

/** The verifications of replicas that each have a store, as one. There is none if a replica has restarted. */
export function mergeVerifications(answers: readonly ResponseOf<'verify'>[]): Verification | undefined {
  const all = answers.flatMap(({ verification }) => verification ?? []);
  if (all.length < answers.length) return undefined;
  const of = (key: 'repositories' | 'images' | 'checkedBytes' | 'totalBytes'): number[] => all.map((each) => each[key]);
  const sum = (numbers: number[]): number => numbers.reduce((one, other) => one + other, 0);
  return {
    startedAt: all.map(({ startedAt }) => startedAt).reduce((one, other) => (other > one ? other : one)),
    repair: all.every(({ repair }) => repair),
    running: all.some(({ running }) => running),
    stores: all.length,
    repositories: Math.max(...of('repositories')),
    images: Math.max(...of('images')),
    checkedBytes: sum(of('checkedBytes')),
    totalBytes: sum(of('totalBytes')),
    problems: answers.flatMap(
      ({ verification, node }) => verification?.problems.map((each) => ({ ...each, node })) ?? [],
    ),
    incomplete: [...new Set(all.flatMap(({ incomplete }) => incomplete))],
    error: all.find(({ error }) => error)?.error,
  };
}
