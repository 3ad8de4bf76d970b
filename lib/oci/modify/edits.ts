import { isWanted } from '../copy/platforms.ts';
import type { Manifest } from '../manifest.ts';
import type { Platform } from '../platform.ts';
import type { Draft, Edit } from './editor.ts';
import { type ImageConfig, sharedHistoryLength } from './image-config.ts';
import { type AdjustTime, withTarTimes } from './tar-times.ts';

/** The manifests that an edit applies to: the image's own manifest or index, all of them, or those of some platforms. */
export type Scope = 'root' | 'all' | readonly Platform[];

function inScope({ isRoot, config }: Draft, scope: Scope): boolean {
  if (typeof scope === 'string') return scope === 'all' || isRoot;
  return config !== undefined && scope.some((platform) => isWanted(config, platform));
}

/** Returns the map with that entry, or without it if the value is empty. An empty map is left out. */
function withEntry(map: Record<string, string>, key: string, value: string): Record<string, string> | undefined {
  const entries = Object.entries({ ...map, [key]: value }).filter(([name]) => value !== '' || name !== key);
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

function annotate({ manifest }: Draft, key: string, value: string): void {
  if ((manifest.annotations?.[key] ?? '') !== value)
    manifest.annotations = withEntry(manifest.annotations ?? {}, key, value);
}

/** Sets an annotation, or deletes it if the value is empty. */
export function setAnnotation(key: string, value: string, scope: Scope): Edit {
  return (draft) => {
    if (inScope(draft, scope)) annotate(draft, key, value);
  };
}

/** Sets a label, or deletes it if the value is empty. */
export function setLabel(key: string, value: string, scope: Scope): Edit {
  return (draft) => {
    const { config: image } = draft;
    const labels = image?.config?.Labels ?? {};
    if (!image || !inScope(draft, scope) || labels[key] === (value || undefined)) return;
    image.config = { ...image.config, Labels: withEntry(labels, key, value) };
  };
}

export const labelsToAnnotations: Edit = (draft) => {
  for (const [key, value] of Object.entries(draft.config?.config?.Labels ?? {})) if (value) annotate(draft, key, value);
};

/** Gives an index the annotations that all its children share. */
export const promoteAnnotations: Edit = (draft) => {
  for (const [key, value] of Object.entries(draft.children[0]?.annotations ?? {})) {
    if (value && draft.children.every(({ annotations }) => annotations?.[key] === value)) annotate(draft, key, value);
  }
};

export interface TimeRule {
  /** The new time, in RFC 3339. */
  readonly set?: string;
  /** The label that holds the new time. */
  readonly fromLabel?: string;
  /** If set, only times later than this one are changed. */
  readonly after?: string;
  /** How many of the first layers belong to the base image, and keep their times. */
  readonly baseLayers?: number;
  /** Reads the base image, whose layers and history keep their times. */
  readonly base?: (platform: Platform) => Promise<{ manifest: Manifest; config: ImageConfig | undefined }>;
}

/** Parses a time in RFC 3339, and returns it in seconds since the epoch. */
export function parseTime(text: string): number {
  const [, day] = /^(\d{4}-\d\d-\d\d)T\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)$/.exec(text) ?? [];
  const time = Date.parse(text);
  // `Date` turns 30 February into a day of March.
  if (day && !Number.isNaN(time) && new Date(day).toISOString().startsWith(day)) return time / 1000;
  throw new SyntaxError(`${JSON.stringify(text)} is not a time: write it like 2006-01-02T15:04:05Z`);
}

function newTime({ set, fromLabel }: TimeRule, config: ImageConfig): string {
  const label = fromLabel && config.config?.Labels?.[fromLabel];
  if (fromLabel && !label) throw new Error(`the image has no label ${fromLabel}`);
  if (label && set && parseTime(label) !== parseTime(set))
    throw new Error(`the label ${fromLabel} is ${label}, not ${set}`);
  return label || set || '';
}

function adjuster(rule: TimeRule, config: ImageConfig): AdjustTime {
  const time = parseTime(newTime(rule, config));
  const after = rule.after ? parseTime(rule.after) : Number.NEGATIVE_INFINITY;
  return (seconds) => (seconds > after ? time : seconds);
}

/** Sets the creation time of the configuration and of its history. */
export function setConfigTimes(rule: TimeRule): Edit {
  return async ({ config }) => {
    if (!config) return;
    const adjust = adjuster(rule, config);
    const history = config.history ?? [];
    const layerEnds = history.flatMap(({ empty_layer: empty }, at) => (empty ? [] : at + 1));
    const counted = rule.baseLayers ? (layerEnds[rule.baseLayers - 1] ?? history.length) : 0;
    const shared = sharedHistoryLength(config, (await rule.base?.(config))?.config);
    for (const entry of [config, ...history.slice(Math.max(counted, shared))]) {
      const seconds = Date.parse(entry.created ?? '') / 1000;
      if (!Number.isNaN(seconds) && adjust(seconds) !== seconds) entry.created = newTime(rule, config);
    }
  };
}

/** Sets the times of the files in the layers. */
export function setLayerTimes(rule: TimeRule): Edit {
  return async (draft) => {
    if (!draft.config) return;
    const adjust = adjuster(rule, draft.config);
    const inherited = new Set((await rule.base?.(draft.config))?.manifest.blobs.map(({ digest }) => digest));
    for (const [index, { digest }] of (draft.manifest.layers ?? []).entries()) {
      if (index >= (rule.baseLayers ?? 0) && !inherited.has(digest))
        await draft.rewriteLayer(index, (tar) => withTarTimes(tar, adjust));
    }
  };
}
