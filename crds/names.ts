import { createHash } from 'node:crypto';

const MAX_READABLE_LENGTH = 100;

/** The label on every object that Larder creates. An object without it belongs to a user. */
export const MANAGED_BY = { 'app.kubernetes.io/managed-by': 'larder' } as const;

export function isGenerated({ labels }: { labels?: Record<string, string> }): boolean {
  return Object.entries(MANAGED_BY).every(([key, value]) => labels?.[key] === value);
}

export type Component = 'operator' | 'webhook' | 'proxy' | 'cache';

/** Gives the label selector for the objects of one of Larder's components. */
export function componentSelector(component: Component): string {
  return `app.kubernetes.io/name=larder,app.kubernetes.io/component=${component}`;
}

/** The label that says what kind of store a pod of the cache has. */
export const STORE_LABEL = 'larder.dev/store';

/** Whether a pod of the cache has a store that goes with the pod. */
export function hasEphemeralStore({ labels }: { labels?: Record<string, string> }): boolean {
  return labels?.[STORE_LABEL] === 'ephemeral';
}

/** Gives a readable object name for a normalised image or repository. A hash suffix keeps similar names distinct. */
export function objectName(text: string): string {
  const readable = text
    .toLowerCase()
    .replace(/(?<=@sha256:[0-9a-f]{12}).*/, '')
    .slice(0, MAX_READABLE_LENGTH)
    .replace(/[^a-z0-9]+/g, (run) => (run === '.' ? run : '-'))
    .replace(/^[.-]|[.-]$/g, '');
  return `${readable}-${createHash('sha256').update(text).digest('hex').slice(0, 10)}`;
}

/** Whether a proxy's pod serves the port that new image names get. After a change of port, the earlier pods do not. */
export function servesPort({ labels }: { readonly labels?: Record<string, string> }, port: number): boolean {
  return Number(labels?.['larder.dev/port'] ?? port) === port;
}
