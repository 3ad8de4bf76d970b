import {
  type CachedImage,
  type CachedImageStatus,
  isFailedRollout,
  MAX_LISTED_USERS,
  type NamespaceRisk,
} from '../../crds/cachedimage.ts';
import { SHARED_CREDENTIALS_SECRET } from '../../lib/admission/pull-secret.ts';
import { messageOf } from '../../lib/base/message.ts';
import { formatSize } from '../../lib/base/size.ts';
import { type ConditionState, condition, conditionOf, toConditions } from '../../lib/kube/conditions.ts';
import { formatTime } from '../../lib/kube/objects.ts';
import { canonicalImage, parseReference } from '../../lib/oci/reference.ts';
import { type Health, OVER_CAP, type Stored } from '../store/poller.ts';
import type { ImageAccess } from './access.ts';
import type { LastCheck } from './checks.ts';
import { type Failure, steady } from './failure.ts';
import { contentRisks, imageRisk, type RiskInputs } from './risks.ts';

/** All that the status of a CachedImage follows from. */
export interface StatusInputs extends Partial<Pick<RiskInputs, 'consumers' | 'fillFailureOf'>> {
  /** The image's consumers, as `Kind/namespace/name`. */
  readonly users: Iterable<string>;
  /** When the image was last used, or undefined while it is in use or retained. */
  readonly unusedSince: string | undefined;
  readonly health: Health;
  readonly stored: Stored | undefined;
  /** Whether the image belongs in the store. */
  readonly wanted: boolean;
  readonly fillFailure: Failure | undefined;
  /** Why the image has yet to be taken from a node, if Larder has turned to one. */
  readonly salvageFailure?: Failure;
  /** The last upstream check, or undefined until this leader has made one. */
  readonly lastCheck: LastCheck | undefined;
  /**
   * Who could pull the image in an outage. It is undefined for a public image, and until this leader has asked the
   * cache.
   */
  readonly access?: Pick<ImageAccess, 'risk'>;
}

type StatusFields = Omit<CachedImageStatus, 'conditions'> & { states: ConditionState[] };

/** Computes a CachedImage's status. The same inputs give the same status, whatever the time. */
export function statusOf(object: CachedImage, inputs: StatusInputs, now: number): CachedImageStatus {
  const { generation } = object.metadata;
  const { states, ...fields } = describe(object, inputs);
  const conditions = toConditions(states, object.status?.conditions, generation, now);
  const status = { observedGeneration: generation, usedBy: usedBy(inputs.users), unusedSince: inputs.unusedSince };
  // The round trip through JSON drops undefined fields, as the API server would.
  return JSON.parse(JSON.stringify({ ...status, ...fields, conditions })) as CachedImageStatus;
}

function describe({ spec, status }: CachedImage, inputs: StatusInputs): StatusFields {
  let image: string;
  try {
    image = canonicalImage(parseReference(spec.sourceImage));
  } catch (error) {
    const states = [condition('Ready', false, 'InvalidReference', messageOf(error))];
    return { phase: 'ErrImagePull', isCached: false, states };
  }
  const before = status?.image === image ? status : {};
  const store = storeFields(inputs, before);
  const upstream = upstreamFields(inputs.lastCheck ?? recall(before), store.digest);
  const risks = store.isCached && !inputs.unusedSince ? namespaceRisks(image, inputs, before) : [];
  const risk = store.isCached
    ? imageRisk(risks, { image, consumers: inputs.consumers ?? [] })
    : missingRisk(inputs, store, upstream);
  const atRisk = risk ? [condition('AtRisk', true, risk.reason, risk.message)] : [];
  const states = [...store.states, ...upstream.states, ...salvagedCondition(inputs, before), ...atRisk];
  return { image, ...store, ...upstream, atRiskIn: risks.length > 0 ? risks : undefined, states };
}

function salvagedCondition(
  { health, stored, salvageFailure }: StatusInputs,
  before: CachedImageStatus,
): ConditionState[] {
  if (health.state !== 'up') return before.conditions?.filter(({ type }) => type === 'Salvaged') ?? [];
  if (!stored)
    return salvageFailure ? [condition('Salvaged', false, salvageFailure.reason, salvageFailure.message)] : [];
  if (!stored.salvaged) return [];
  const { nodes, namespaces } = stored.salvaged;
  const source = nodes.length > 0 ? `from ${nodes.join(', ')}` : 'by the digest that its pods run';
  const more = namespaces.length > MAX_LISTED_USERS ? ` and ${namespaces.length - MAX_LISTED_USERS} more` : '';
  const openTo = stored.private ? `pods in ${namespaces.slice(0, MAX_LISTED_USERS).join(', ')}${more}` : 'all';
  const step = openTo.includes('kube-system')
    ? ` A pod in kube-system must list ${SHARED_CREDENTIALS_SECRET} in its imagePullSecrets.`
    : '';
  return [condition('Salvaged', true, 'FromNodes', `It was taken ${source}, and is open to ${openTo}.${step}`)];
}

/** A fill that is merely under way is not a risk. */
function missingRisk(
  { users, unusedSince }: StatusInputs,
  store: StatusFields,
  upstream: StatusFields,
): Failure | undefined {
  const missing = store.phase === 'Pulling' || store.phase === 'ErrImagePull';
  if (!missing || unusedSince || upstream.availableUpstream !== false) return undefined;
  if (isFailedRollout({ ...store, usedBy: usedBy(users) })) return undefined;
  return { reason: 'NeitherCachedNorUpstream', message: 'It is not stored, and upstream does not give it.' };
}

/** A new leader keeps the previous leader's findings until it has asked the cache itself. */
function namespaceRisks(image: string, inputs: StatusInputs, before: CachedImageStatus): NamespaceRisk[] {
  const { access, stored, consumers = [], fillFailureOf = () => undefined } = inputs;
  if (!stored || (stored.access && !access && consumers.length > 0)) return before.atRiskIn ?? [];
  return [
    ...(stored.access && access?.risk ? [access.risk] : []),
    ...contentRisks({ image, consumers, storedPlatforms: stored.platforms, fillFailureOf }),
  ];
}

function storeFields(inputs: StatusInputs, before: CachedImageStatus): StatusFields {
  const { health, stored, wanted, unusedSince } = inputs;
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
  if (stored) return { ...present(stored), states: [readyCondition(inputs.fillFailure), ...unhealthy(overCap)] };
  if (!wanted) return { ...absent, ...goneFields(health, before) };
  const failure = inputs.fillFailure && steady(inputs.fillFailure, conditionOf(before.conditions, 'Ready'));
  const { reason, message } = failure ?? { reason: 'Pulling', message: 'The cache is fetching it.' };
  const states = [condition('Ready', false, reason, message), ...unhealthy(health.failure ?? overCap)];
  return { ...absent, phase: failure ? 'ErrImagePull' : 'Pulling', states };
}

/**
 * Returns the status fields of an unused image that the store no longer holds. It counts as evicted, unless the store
 * is newer than the image.
 */
function goneFields({ storeCreatedAt }: Health, { phase, lastSuccessfulPull }: CachedImageStatus): StatusFields {
  // The time of the pull is rounded down to a second.
  const predatesStore = Date.parse(lastSuccessfulPull ?? '') + 1000 < Date.parse(storeCreatedAt ?? '');
  const reason = phase === 'Lost' || (predatesStore && phase !== 'Evicted') ? 'Lost' : 'Evicted';
  const what = reason === 'Lost' ? 'The store was wiped, and this image with it.' : 'The store no longer holds it.';
  return { phase: reason, states: [condition('Ready', false, reason, `${what} It is filled again when it is used.`)] };
}

function unchanged(before: CachedImageStatus): StatusFields {
  const {
    lastSuccessfulPull,
    digest,
    size,
    sizeBytes,
    platforms,
    lastCopy,
    copies,
    phase = 'Unknown',
    isCached = false,
  } = before;
  const states = before.conditions?.filter(({ type }) => type === 'Ready' || type === 'StoreHealthy') ?? [];
  return {
    phase,
    isCached,
    lastSuccessfulPull,
    digest,
    size,
    sizeBytes,
    platforms,
    lastCopy,
    copies,
    private: before.private,
    states,
  };
}

function present(stored: Stored): Omit<StatusFields, 'states'> {
  const { digest, size, platforms, private: isPrivate, storedAt, lastCopy, copies = 1 } = stored;
  return {
    phase: 'Ready',
    isCached: true,
    digest,
    sizeBytes: size,
    size: formatSize(size),
    platforms: platforms.toSorted(),
    private: isPrivate,
    lastCopy,
    copies,
    lastSuccessfulPull: formatTime(Date.parse(storedAt)),
  };
}

function readyCondition(failure: Failure | undefined): ConditionState {
  if (!failure) return condition('Ready', true, 'Cached', 'The store holds the whole image.');
  return condition('Ready', true, 'Cached', `The store holds the image, but the last fill failed: ${failure.message}`);
}

function upstreamFields(lastCheck: LastCheck | undefined, storedDigest: string | undefined): StatusFields {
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

/** Recovers from the status what an earlier leader's check found. */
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
