import { type CachedImage, type CachedImageStatus, MAX_LISTED_USERS } from '../../crds/cachedimage.ts';
import { conditionOf, type Finding, finding, toConditions } from '../../lib/kube/conditions.ts';
import { formatTime } from '../../lib/kube/objects.ts';
import { canonicalImage, parseReference } from '../../lib/oci/reference.ts';
import { messageOf } from '../../lib/service/log.ts';
import { formatSize } from '../../lib/service/size.ts';
import { type Health, OVER_CAP, type Stored } from '../store/cache.ts';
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

type Part = Omit<CachedImageStatus, 'conditions'> & { findings: Finding[] };

/** The status that states these facts. With the same facts, it gives the same status again, whatever the time. */
export function statusOf(object: CachedImage, facts: Facts, now: number): CachedImageStatus {
  const { generation } = object.metadata;
  const { findings, ...fields } = describe(object, facts);
  const conditions = toConditions(findings, object.status?.conditions, generation, now);
  const status = { observedGeneration: generation, usedBy: usedBy(facts.users), unusedSince: facts.unusedSince };
  // Through JSON, to drop what is undefined, as the API server would.
  return JSON.parse(JSON.stringify({ ...status, ...fields, conditions })) as CachedImageStatus;
}

function describe({ spec, status }: CachedImage, facts: Facts): Part {
  let image: string;
  try {
    image = canonicalImage(parseReference(spec.sourceImage));
  } catch (error) {
    const findings = [finding('Ready', false, 'InvalidReference', messageOf(error))];
    return { phase: 'ErrImagePull', isCached: false, findings };
  }
  const before = status?.image === image ? status : {};
  const store = storePart(facts, before);
  const upstream = upstreamPart(facts.lastCheck ?? recall(before), store.digest);
  const missing = store.phase === 'Pulling' || store.phase === 'ErrImagePull';
  const atRisk = missing && !facts.unusedSince && upstream.availableUpstream === false;
  const risk = finding('AtRisk', true, 'NeitherCachedNorUpstream', 'It is not stored, and upstream does not give it.');
  const findings = [...store.findings, ...upstream.findings, ...(atRisk ? [risk] : [])];
  return { image, ...store, ...upstream, findings };
}

function storePart(facts: Facts, before: CachedImageStatus): Part {
  const { health, stored, wanted, unusedSince } = facts;
  if (health.state === 'unsure') return unchanged(before);
  const { lastSuccessfulPull } = before;
  const absent = { isCached: false, lastSuccessfulPull, sizeBytes: 0, size: formatSize(0) };
  const unhealthy = (trouble: Failure | undefined): Finding[] =>
    trouble ? [finding('StoreHealthy', false, trouble.reason, trouble.message)] : [];

  if (health.state === 'down' && health.failure) {
    const ready = finding('Ready', undefined, health.failure.reason, health.failure.message);
    return { ...absent, phase: 'Unknown', findings: [ready, ...unhealthy(health.failure)] };
  }
  const overCap = health.overCap && !unusedSince ? OVER_CAP : undefined;
  if (stored) return { ...present(stored), findings: [readyFinding(facts.fillFailure), ...unhealthy(overCap)] };
  if (!wanted) {
    const ready = finding(
      'Ready',
      false,
      'Evicted',
      'The store no longer holds it. It is filled again when it is used.',
    );
    return { ...absent, phase: 'Evicted', findings: [ready] };
  }
  const failure = facts.fillFailure && steady(facts.fillFailure, conditionOf(before.conditions, 'Ready'));
  const { reason, message } = failure ?? { reason: 'Pulling', message: 'The cache is fetching it.' };
  const findings = [finding('Ready', false, reason, message), ...unhealthy(health.failure ?? overCap)];
  return { ...absent, phase: failure ? 'ErrImagePull' : 'Pulling', findings };
}

function unchanged(before: CachedImageStatus): Part {
  const { lastSuccessfulPull, digest, size, sizeBytes, platforms, phase = 'Unknown', isCached = false } = before;
  const findings = before.conditions?.filter(({ type }) => type === 'Ready' || type === 'StoreHealthy') ?? [];
  return { phase, isCached, lastSuccessfulPull, digest, size, sizeBytes, platforms, private: before.private, findings };
}

function present({ digest, size, platforms, private: isPrivate, storedAt }: Stored): Omit<Part, 'findings'> {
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

function readyFinding(failure: Failure | undefined): Finding {
  if (!failure) return finding('Ready', true, 'Cached', 'The store holds the whole image.');
  return finding('Ready', true, 'Cached', `The store holds the image, but the last fill failed: ${failure.message}`);
}

function upstreamPart(lastCheck: LastCheck | undefined, storedDigest: string | undefined): Part {
  if (!lastCheck) return { findings: [] };
  const { digest, failure, quotaLow } = lastCheck;
  if (failure) {
    return {
      availableUpstream: false,
      findings: [finding('UpstreamAvailable', false, failure.reason, failure.message)],
    };
  }
  const available = quotaLow
    ? finding(
        'UpstreamAvailable',
        true,
        'QuotaLow',
        "Upstream has it, but the registry's pull quota is nearly used up.",
      )
    : finding('UpstreamAvailable', true, 'Found', 'Upstream has it.');
  const found = { availableUpstream: true, upstreamDigest: digest };
  const upToDate = digest === storedDigest;
  if (!storedDigest || (!upToDate && lastCheck.storedDigest !== storedDigest))
    return { ...found, findings: [available] };
  const current = upToDate
    ? finding('UpToDate', true, 'SameDigest', "The stored digest is upstream's.")
    : finding('UpToDate', false, 'TagMoved', `Upstream's tag now points to ${digest}.`);
  return { ...found, upToDate, findings: [available, current] };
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
