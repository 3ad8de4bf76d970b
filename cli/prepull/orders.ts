import { type CachedImage, CachedImages, REFRESH_ANNOTATION, wantsPrePull } from '../../crds/cachedimage.ts';
import { isGenerated } from '../../crds/names.ts';
import type { KubeClient } from '../../lib/kube/client.ts';
import { tolerating } from '../../lib/kube/errors.ts';
import { formatTime, type Metadata } from '../../lib/kube/objects.ts';
import { generatedMetadata, imageOf } from '../../operator/cluster/custom-resources.ts';
import { distinctSecrets } from '../rewrite/image-uses.ts';

/** An image to put on some nodes. */
export interface Order {
  readonly image: string;
  readonly nodes: readonly string[];
  readonly pullSecrets: NonNullable<CachedImage['spec']['pullSecrets']>;
}

/** An order that a CachedImage carries from this generation on. */
export interface Placed extends Order {
  readonly metadata: Metadata;
}

/** The operator writes the status of these objects all the while, so a write can meet a conflict. */
const ATTEMPTS = 10;

/**
 * Writes each order to a CachedImage, and has its tag refreshed. It adds to what another run has ordered, and changes no
 * user's object and no lasting pool.
 */
export async function placeOrders(
  client: KubeClient,
  orders: readonly Order[],
  until: number,
  signal: AbortSignal,
): Promise<Placed[]> {
  const placed = new Map<Order, Placed>();
  for (let attempt = 1; placed.size < orders.length; attempt++) {
    const existing = await client.list(CachedImages, {}, signal);
    const free = Map.groupBy(existing.filter(isFree), imageOf);
    const taken = new Map(existing.map((object) => [object.metadata.name, object]));
    for (const order of orders.filter((each) => !placed.has(each))) {
      const object = await tolerating(
        attempt < ATTEMPTS ? [404, 409] : [],
        write(order, free.get(order.image)?.[0], taken),
      );
      if (object) placed.set(order, { ...order, metadata: object.metadata });
    }
  }
  return [...placed.values()];

  function write(
    { image, nodes, pullSecrets }: Order,
    found: CachedImage | undefined,
    taken: ReadonlyMap<string, CachedImage>,
  ): Promise<CachedImage> {
    const earlier = found && wantsPrePull(found.spec) ? found.spec : undefined;
    const secrets = distinctSecrets([...pullSecrets, ...(found?.spec.pullSecrets ?? [])]);
    const spec = {
      pullSecrets: secrets.length > 0 ? secrets : undefined,
      prePull: {
        nodeNames: [...new Set([...nodes, ...(earlier?.prePull?.nodeNames ?? [])])],
        // A later time always makes a new generation, by which the operator's answer to this run is recognized.
        until: formatTime(Math.max(until, (Date.parse(earlier?.prePull?.until ?? '') || 0) + 1000)),
      },
    };
    const annotations = { [REFRESH_ANNOTATION]: 'true' };
    if (found) {
      const body = { metadata: { resourceVersion: found.metadata.resourceVersion, annotations }, spec };
      return client.patch(CachedImages, found.metadata, { type: 'merge', body }, signal);
    }
    const metadata = { ...generatedMetadata(image, taken), annotations };
    return client.create(CachedImages, { metadata, spec: { sourceImage: image, ...spec } }, signal);
  }
}

function isFree({ metadata, spec: { prePull } }: CachedImage): boolean {
  return isGenerated(metadata) && (!prePull || (!!prePull.until && !prePull.nodeSelector));
}
