import {
  describeCollection,
  describeQuota,
  describeUse,
  hitRate,
  outagePullsOf,
  percent,
  savedBytes,
  storeNotes,
} from '../../cache/status/figures.ts';
import { type CachedImage, CachedImages } from '../../crds/cachedimage.ts';
import { formatSize } from '../../lib/base/size.ts';
import type { CacheStatus } from '../../lib/control/api.ts';
import type { KubeClient } from '../../lib/kube/client.ts';
import { keyOf } from '../../lib/kube/objects.ts';
import { isReady } from '../../lib/kube/readiness.ts';
import { Events, Namespaces, Pods } from '../../lib/kube/resources.ts';
import { podImages } from '../../lib/rewrite/pod.ts';
import { statusesOf } from '../../operator/cluster/pull-failures.ts';
import { mirrorResultOf } from '../../operator/nodes/mirror-result.ts';
import { findRelease, openCluster, type Release } from '../cluster/release.ts';
import { type Context, ReportedFailure } from '../context.ts';
import { printJson } from '../mirror/reporting.ts';
import type { InsightFlags } from './commands.ts';
import { byImage, type Cover, coverOf, type Use } from './coverage.ts';
import { askCache, type Installation, readInstallation } from './installation.ts';
import { type LastCopy, lastCopyOf } from './last-copies.ts';
import { Routes } from './route.ts';
import { type Line, print, someOf, type Tone } from './terminal.ts';

interface StatusFlags extends InsightFlags {
  readonly check?: boolean;
  readonly all?: boolean;
}

interface Report extends Partial<Pick<CacheStatus, 'store' | 'upstreams'>> {
  readonly release: Release;
  readonly counts: Record<Cover['state'], number>;
  /** Whether the cache and the operator have both vouched for the counts. */
  readonly conclusive: boolean;
  readonly images: readonly Cover[];
  /** With no namespace chosen, these include unused images. */
  readonly lastCopies: readonly LastCopy[];
  readonly traffic?: CacheStatus['traffic'] & { since: string; hitRate?: number; savedBytes: number };
  /** In mirror mode, the nodes whose container runtime does not pull through Larder. */
  readonly inertNodes: readonly string[];
  /** Notes on what is missing from this report, or may be out of date. */
  readonly warnings: readonly string[];
}

const SECTIONS: [Cover['state'], Tone, string][] = [
  ['atRisk', 'red', 'At risk'],
  ['safe', 'green', 'Safe'],
  ['leftOut', 'yellow', 'Left out'],
];

export async function status(flags: StatusFlags, context: Context): Promise<void> {
  await using opened = new AsyncDisposableStack();
  const client = opened.adopt(openCluster(flags, context), (own) => own.close());
  const report = await buildReport(client, flags, context);
  if (flags.output === 'json') printJson(context, report);
  else print(context, [...imageLines(report, flags.all), ...lastCopyLines(report), ...cacheLines(report)]);
  if (flags.check && (report.counts.atRisk > 0 || !report.conclusive)) throw new ReportedFailure();
}

async function buildReport(client: KubeClient, flags: StatusFlags, context: Context): Promise<Report> {
  const { signal } = context;
  const release = await findRelease(client, flags, signal).catch((error: unknown) => {
    if (!flags.namespace) throw error;
    return findRelease(client, { release: flags.release }, signal);
  });
  const namespace = flags.namespace === release.namespace ? undefined : flags.namespace;
  const installation = await readInstallation(client, release, signal);
  if (!installation.config.webhook.caching)
    throw new Error(`${keyOf(release)} is installed with caching=false, so it keeps no image`);
  const [cache, cachedImages, podUses, pulls] = await Promise.all([
    askCache(release, flags, context),
    client.list(CachedImages, {}, signal),
    usesOfPods(client, installation, namespace, signal),
    client.list(Events, { namespace, fieldSelector: 'reason=Pulled' }, signal),
  ]);
  const uses = [...podUses, ...usesOfTemplates(cachedImages, namespace)];
  const inertNodes = installation.pods.proxy
    .filter((pod) => mirrorResultOf(pod)?.state === 'Inert')
    .map(({ spec }) => spec?.nodeName ?? '')
    .sort();
  const images = withInertNodes(coverOf(uses, { installation, cache, cachedImages, pulls }), cachedImages, inertNodes);
  const count = (state: Cover['state']): number => images.filter((image) => image.state === state).length;
  const { store, upstreams, silentStores = [] } = cache.status ?? {};
  const inUse = new Set(uses.map(({ image }) => image));
  const lastCopies = [...byImage(cachedImages).values()]
    .flatMap((object) => lastCopyOf(object, installation) ?? [])
    .filter(({ image }) => !namespace || inUse.has(image))
    .sort((a, b) => a.image.localeCompare(b.image));
  const operatorIsUp = installation.pods.operator.some(isReady);
  return {
    release,
    counts: { safe: count('safe'), atRisk: count('atRisk'), leftOut: count('leftOut') },
    conclusive: !!cache.status && silentStores.length === 0 && operatorIsUp,
    images,
    lastCopies,
    store,
    traffic: cache.status && trafficOf(cache.status),
    upstreams,
    inertNodes,
    warnings: [
      ...(inertNodes.length > 0
        ? [`Mirror mode has no effect on ${someOf(inertNodes)}. \`larder doctor\` says how to fix that.`]
        : []),
      ...(cache.status ? [] : [`The cache was not asked: ${cache.fault}`]),
      ...silentStores.map((address) => `The cache at ${address} does not answer, so its copies may be lost.`),
      ...(operatorIsUp ? [] : ['No operator is ready, so this may be out of date.']),
    ],
  };
}

/**
 * Marks private images as at risk when some node's runtime bypasses the proxy. A pod there reaches the store only by a
 * rescue, which has no credential in mirror mode.
 */
export function withInertNodes(
  covers: readonly Cover[],
  cachedImages: readonly CachedImage[],
  inertNodes: readonly string[],
): readonly Cover[] {
  if (inertNodes.length === 0) return covers;
  const stored = byImage(cachedImages);
  const message = `It is private, and mirror mode has no effect on ${someOf(inertNodes)}.`;
  return covers.map((cover) =>
    cover.state === 'safe' && stored.get(cover.image)?.status?.private
      ? { ...cover, state: 'atRisk', reason: 'MirrorInert', message, next: 'Run `larder doctor`.' }
      : cover,
  );
}

async function usesOfPods(
  client: KubeClient,
  { config, release }: Installation,
  namespace: string | undefined,
  signal: AbortSignal,
): Promise<Use[]> {
  const namespaces = await client.list(Namespaces, { metadataOnly: true }, signal);
  const labels = new Map(namespaces.map(({ metadata }) => [metadata.name, metadata.labels]));
  // A misspelt namespace is an error, because it would have no image at risk and so pass `--check`.
  if (namespace && !labels.has(namespace)) throw new Error(`there is no namespace ${namespace}`);
  const routes = new Routes(config, release.namespace);
  const uses: Use[] = [];
  const fieldSelector = 'status.phase!=Succeeded,status.phase!=Failed';
  for await (const { items } of client.pages(Pods, { namespace, fieldSelector }, signal)) {
    for (const pod of items) {
      const user = `Pod/${keyOf(pod.metadata)}`;
      for (const place of podImages(pod)) {
        const started = statusesOf(pod).some(
          ({ name, imageID }) => imageID && (name === place.key || place.list === 'volumes'),
        );
        uses.push({ user, started, ...routes.of(pod, place, labels.get(pod.metadata.namespace ?? '')) });
      }
    }
  }
  return uses;
}

/**
 * Lists the images of workload templates. A CronJob, or a Deployment scaled to zero, has no pod now but will need its
 * image later.
 */
function usesOfTemplates(cachedImages: readonly CachedImage[], namespace: string | undefined): Use[] {
  return cachedImages.flatMap(({ status: { image = '', usedBy } = {} }) =>
    (usedBy?.workloads ?? [])
      .filter((user) => !namespace || user.split('/')[1] === namespace)
      .map((user): Use => ({ user, image, route: 'rewritten' })),
  );
}

function trafficOf(status: CacheStatus): Report['traffic'] {
  const { traffic, startedAt: since } = status;
  const outagePulls = outagePullsOf(status);
  return { ...traffic, outagePulls, since, hitRate: hitRate(traffic), savedBytes: savedBytes(traffic) };
}

function imageLines({ counts: { safe, atRisk, leftOut }, conclusive, images }: Report, all = false): Line[] {
  const share = `${safe} of ${safe + atRisk} images in use`;
  const headline = conclusive
    ? `${share} would survive a registry outage.`
    : `Larder cannot tell what would survive a registry outage. ${share} were safe when it last knew.`;
  const aside = leftOut > 0 ? ` ${leftOut} more ${leftOut === 1 ? 'is' : 'are'} left out of caching.` : '';
  const lines: Line[] = [[[atRisk > 0 || !conclusive ? 'red' : 'green', headline], aside]];
  for (const [state, tone, title] of SECTIONS) {
    const listed = images.filter((image) => image.state === state && (all || state === 'atRisk'));
    if (listed.length > 0) lines.push([], [[tone, title]]);
    // Images with the same cause, such as a cache that is down, share one explanation.
    for (const group of Map.groupBy(listed, ({ reason, message }) => `${reason} ${message}`).values()) {
      for (const { image, users } of group) lines.push(['  ', ['bold', image], '  ', ['dim', someOf(users)]]);
      const { reason, message, next } = group[0] ?? {};
      if (reason) lines.push([`    ${reason}: ${message}`]);
      if (next) lines.push([`    Next: ${next}`]);
    }
  }
  return lines;
}

function lastCopyLines({ lastCopies, store }: Report): Line[] {
  if (lastCopies.length === 0) return [];
  const rows = lastCopies.map(({ image, upstream, copies, inUse }): Line => {
    const held = `${copies} ${copies === 1 ? 'copy' : 'copies'}${store && !store.ephemeral ? ', in a persistent store' : ''}`;
    return ['  ', ['bold', image], `  ${held}  `, ['dim', `upstream: ${upstream}${inUse ? '' : '; unused'}`]];
  });
  return [[], [['yellow', 'Last copies'], ', which upstream does not give'], ...rows];
}

function cacheLines({ store, images, traffic, upstreams = [], warnings }: Report): Line[] {
  const row = (title: string, ...spans: Line): Line => [['bold', title.padEnd(12)], ...spans];
  const notes = warnings.map((warning): Line => [['yellow', warning]]);
  if (!store || !traffic) return [[], ...notes];
  const failure = store.failure?.message ?? (store.overCap ? 'what must be kept is larger than the cap' : '');
  const single = images.filter(({ state, copies }) => state === 'safe' && copies < 2 && store.ephemeral).length;
  const singleNote = `Only one pod holds ${single} of the safe images. If it goes, they are fetched from upstream again.`;
  const remarks = [...(single > 0 ? [singleNote] : []), ...storeNotes(store)];
  const width = Math.max(0, ...upstreams.map(({ registry }) => registry.length)) + 2;
  return [
    [],
    row('Store', describeUse(store), '  ', ['red', failure]),
    ...remarks.map((note) => row('', ['yellow', note])),
    row('In outages', `${traffic.outagePulls} pulls served while upstream failed`),
    row('Hit rate', `${percent(traffic.hitRate)} of ${traffic.hits + traffic.misses} requests since ${traffic.since}`),
    row('Saved', `${formatSize(traffic.savedBytes)} of ${formatSize(traffic.servedBytes)} served`),
    row('Collection', describeCollection(store.lastCollection)),
    ...upstreams.map(({ registry, failure, quota }, index) =>
      row(
        index === 0 ? 'Upstreams' : '',
        registry.padEnd(width),
        failure ? ['red', failure.reason] : ['green', 'up'],
        `  ${describeQuota(quota)}`,
      ),
    ),
    ...notes,
  ];
}
