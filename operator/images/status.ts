import { type CachedImage, type CachedImageStatus, MAX_LISTED_USERS } from '../../crds/cachedimage.ts';
import { type ConditionState, condition, conditionOf, toConditions } from '../../lib/kube/conditions.ts';
import { formatTime } from '../../lib/kube/objects.ts';
import { canonicalImage, parseReference } from '../../lib/oci/reference.ts';
import { messageOf } from '../../lib/service/log.ts';
import { formatSize } from '../../lib/service/size.ts';
import { type Health, OVER_CAP, type Stored } from '../store/poller.ts';
import type { LastCheck } from './checks.ts';
import { type Failure, steady } from './failure.ts';

/** All that the status of a CachedImage follows from. */
export interface Facts {
  /** `Kind/namespace/name`. */
  readonly users: Iterable<string>;
  /** None while the image is in use or retained. */
  readonly unusedSince: string | undefined;
  readonly health: Health;
  readonly stored: Stored | undefined;
  /** Whether it belongs in the store. */
  readonly wanted: boolean;
  readonly fillFailure: Failure | undefined;
  /** None until this leader has looked. */
  readonly lastCheck: LastCheck | undefined;
}

type Part = Omit<CachedImageStatus, 'conditions'> & { states: ConditionState[] };

/** The status that states these facts. With the same facts, it gives the same status again, whatever the time. */
export function statusOf(object: CachedImage, facts: Facts, now: number): CachedImageStatus {
  const { generation } = object.metadata;
  const { states, ...fields } = describe(object, facts);
  const conditions = toConditions(states, object.status?.conditions, generation, now);
  const status = { observedGeneration: generation, usedBy: usedBy(facts.users), unusedSince: facts.unusedSince };
  // Through JSON, to drop what is undefined, as the API server would.
  return JSON.parse(JSON.stringify({ ...status, ...fields, conditions })) as CachedImageStatus;
}

function describe({ spec, status }: CachedImage, facts: Facts): Part {
  let image: string;
  try {
    image = canonicalImage(parseReference(spec.sourceImage));
  } catch (error) {
    const states = [condition('Ready', false, 'InvalidReference', messageOf(error))];
    return { phase: 'ErrImagePull', isCached: false, states };
  }
  const before = status?.image === image ? status : {};
  const store = storePart(facts, before);
  const upstream = upstreamPart(facts.lastCheck ?? recall(before), store.digest);
  const missing = store.phase === 'Pulling' || store.phase === 'ErrImagePull';
  const atRisk = missing && !facts.unusedSince && upstream.availableUpstream === false;
  const risk = condition(
    'AtRisk',
    true,
    'NeitherCachedNorUpstream',
    'It is not stored, and upstream does not give it.',
  );
  const states = [...store.states, ...upstream.states, ...(atRisk ? [risk] : [])];
  return { image, ...store, ...upstream, states };
}

function storePart(facts: Facts, before: CachedImageStatus): Part {
  const { health, stored, wanted, unusedSince } = facts;
  if (health.state === 'unsure') return unchanged(before);
  const { lastSuccessfulPull } = before;
  const absent = { isCached: false, lastSuccessfulPull, sizeBytes: 0, size: formatSize(0) };
  const unhealthy = (failure: Failure | undefined): ConditionState[] =>
    failure ? [condition('StoreHealthy', false, failure.reason, failure.message)] : [];

  if (health.state === 'down' && health.failure) {
    const ready = condition('Ready', undefined, health.failure.reason, health.failure.message);
    return { ...absent, phase: 'Unknown', states: [ready, ...unhealthy(health.failure)] };
  }
  const overCap = health.overCap && !unusedSince ? OVER_CAP : undefined;
  if (stored) return { ...present(stored), states: [readyCondition(facts.fillFailure), ...unhealthy(overCap)] };
  if (!wanted) {
    const ready = condition(
      'Ready',
      false,
      'Evicted',
      'The store no longer holds it. It is filled again when it is used.',
    );
    return { ...absent, phase: 'Evicted', states: [ready] };
  }
  const failure = facts.fillFailure && steady(facts.fillFailure, conditionOf(before.conditions, 'Ready'));
  const { reason, message } = failure ?? { reason: 'Pulling', message: 'The cache is fetching it.' };
  const states = [condition('Ready', false, reason, message), ...unhealthy(health.failure ?? overCap)];
  return { ...absent, phase: failure ? 'ErrImagePull' : 'Pulling', states };
}

function unchanged(before: CachedImageStatus): Part {
  const { lastSuccessfulPull, digest, size, sizeBytes, platforms, phase = 'Unknown', isCached = false } = before;
  const states = before.conditions?.filter(({ type }) => type === 'Ready' || type === 'StoreHealthy') ?? [];
  return { phase, isCached, lastSuccessfulPull, digest, size, sizeBytes, platforms, private: before.private, states };
}

function present({ digest, size, platforms, private: isPrivate, storedAt }: Stored): Omit<Part, 'states'> {
  return {
    phase: 'Ready',
    isCached: true,
    digest,
    sizeBytes: size,
    size: formatSize(size),
    platforms: platforms.toSorted(),
    private: isPrivate,
    lastSuccessfulPull: formatTime(Date.parse(storedAt)),
  };
}

function readyCondition(failure: Failure | undefined): ConditionState {
  if (!failure) return condition('Ready', true, 'Cached', 'The store holds the whole image.');
  return condition('Ready', true, 'Cached', `The store holds the image, but the last fill failed: ${failure.message}`);
}

function upstreamPart(lastCheck: LastCheck | undefined, storedDigest: string | undefined): Part {
  if (!lastCheck) return { states: [] };
  const { digest, failure, quotaLow } = lastCheck;
  if (failure) {
    return {
      availableUpstream: false,
      states: [condition('UpstreamAvailable', false, failure.reason, failure.message)],
    };
  }
  const available = quotaLow
    ? condition(
        'UpstreamAvailable',
        true,
        'QuotaLow',
        "Upstream has it, but the registry's pull quota is nearly used up.",
      )
    : condition('UpstreamAvailable', true, 'Found', 'Upstream has it.');
  const found = { availableUpstream: true, upstreamDigest: digest };
  const upToDate = digest === storedDigest;
  if (!storedDigest || (!upToDate && lastCheck.storedDigest !== storedDigest)) return { ...found, states: [available] };
  const current = upToDate
    ? condition('UpToDate', true, 'SameDigest', "The stored digest is upstream's.")
    : condition('UpToDate', false, 'TagMoved', `Upstream's tag now points to ${digest}.`);
  return { ...found, upToDate, states: [available, current] };
}

/** What an earlier leader saw. */
function recall({ conditions, upstreamDigest, upToDate, digest }: CachedImageStatus): LastCheck | undefined {
  const available = conditionOf(conditions, 'UpstreamAvailable');
  if (!available) return undefined;
  const seen = available.status === 'True' ? { digest: upstreamDigest } : { failure: available };
  return {
    ...seen,
    quotaLow: available.reason === 'QuotaLow',
    storedDigest: upToDate === undefined ? undefined : digest,
  };
}

function usedBy(users: Iterable<string>): CachedImageStatus['usedBy'] {
  const { pods = [], workloads } = Object.groupBy([...users].sort(), (key) =>
    key.startsWith('Pod/') ? 'pods' : 'workloads',
  );
  const listed = pods.slice(0, MAX_LISTED_USERS).map((key) => ({ namespacedName: key.slice('Pod/'.length) }));
  return { count: pods.length, pods: pods[0] ? listed : undefined, workloads: workloads?.slice(0, MAX_LISTED_USERS) };
}
