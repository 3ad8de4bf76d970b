import { LRUCache } from 'lru-cache';
import { parseSchedule, type Schedule } from '../lib/go/cron.ts';
import { parseDuration } from '../lib/go/duration.ts';
import { compileRegexp } from '../lib/go/regexp.ts';
import type { TemplateRecord } from '../lib/go/template/value.ts';
import type { PlatformChoice } from '../lib/oci/copy/platforms.ts';
import { tagIn } from '../lib/oci/layout/names.ts';
import { formatReference, isTag, type Reference, type RepositoryName } from '../lib/oci/reference.ts';
import { type Check, checker, locateIn, within } from './checking.ts';
import { CAME_OUT_EMPTY, expandSettings } from './creds.ts';
import { isArchive, isLayout, nameOf, parseLocation, parseRoot } from './location.ts';
import type { Defaults, Locate, Step, SyncFile } from './model.ts';
import { compilePlatforms } from './platforms.ts';
import { compileFilter, compileTags, type TagChooser } from './selection.ts';
import type { Templates } from './templates.ts';

/** A step, merged with the defaults and parsed. */
export interface Task {
  readonly index: number;
  readonly step: Step & { readonly at: Locate };
  /** For a `registry` step, the source and the target are prefixes of repositories. */
  readonly source: Reference;
  readonly target: Reference;
  readonly referrerSource?: RepositoryName;
  readonly referrerTarget?: RepositoryName;
  readonly chooseTags: TagChooser;
  readonly takesRepository: (path: string) => boolean;
  readonly rename: (path: string) => string;
  readonly listingLifeMs: number;
  readonly platforms?: PlatformChoice;
  /** Returns the reference under which a target's current image is backed up. */
  readonly backup?: (target: Reference) => Reference;
  readonly quota?: { readonly min: number; readonly retryMs: number };
  readonly schedule?: Schedule & { readonly text: string };
}

const FILE_WIDE = new Set(['parallel', 'skipDockerConfig', 'userAgent', 'abortOnError', 'retries', 'onStart', 'at']);
const SHORTEST_QUOTA_WAIT_MS = 5 * 60_000;
/** The placeholder for a reference whose template is not expanded. */
const UNEXPANDED = 'localhost/unexpanded';

/** Validates and parses the steps without using the network. An error names the file, line and key. */
export function compileSteps(file: SyncFile, templates: Templates, warn: (message: string) => void): Task[] {
  return file.sync.map((written, index) => {
    const step = withDefaults(written, file.defaults ?? {});
    const at = written.at ?? locateIn('sync', index);
    const inherited = (key: string | number = ''): boolean => key in step && !(key in written);
    const check = checker((...keys) => (inherited(keys[0]) ? (file.defaults?.at ?? at) : at)(...keys));
    const [sourceCreds, targetCreds] = (['sourceCreds', 'targetCreds'] as const).map((side) => {
      const empty = (key: string): void => warn(`${at(side, key)}: ${CAME_OUT_EMPTY}`);
      return step[side] && expandSettings(step[side], within(check, side), templates, empty);
    });
    return { index, ...compileStep({ ...step, at, sourceCreds, targetCreds }, check, templates) };
  });
}

function withDefaults(step: Step, { interval, schedule, ratelimit, ...rest }: Defaults): Step {
  const defaults = Object.fromEntries(Object.entries(rest).filter(([key]) => !FILE_WIDE.has(key)));
  const timing = step.interval || step.schedule ? {} : { interval, schedule };
  const written = Object.fromEntries(Object.entries(step).filter(([, value]) => value !== undefined));
  const { source, target, type } = step;
  return { source, target, type, ...defaults, ...timing, ...written, ratelimit: { ...ratelimit, ...step.ratelimit } };
}

function compileStep(step: Task['step'], check: Check, templates: Templates): Omit<Task, 'index'> {
  const expanded = { ...step };
  const Sync: Record<string, string> = {
    Source: step.source,
    Target: step.target,
    Type: step.type,
    Platform: step.platform ?? '',
    Backup: step.backup ?? '',
    Interval: step.interval ?? '0s',
    Schedule: step.schedule ?? '',
  };
  function expandLocation(key: 'source' | 'target' | 'referrerSource' | 'referrerTarget'): Reference {
    return check([key], () => {
      const text = templates.expand(step[key] ?? '', { Sync }) ?? UNEXPANDED;
      expanded[key] = text;
      Sync[key.charAt(0).toUpperCase() + key.slice(1)] = text;
      const location = step.type === 'registry' && !key.startsWith('referrer') ? parseRoot(text) : parseLocation(text);
      return permitted(location, templates);
    });
  }
  const source = expandLocation('source');
  const referrerSource = step.referrerSource ? nameOf(expandLocation('referrerSource')) : undefined;
  const target = expandLocation('target');
  const referrerTarget = step.referrerTarget ? nameOf(expandLocation('referrerTarget')) : undefined;
  check(['target'], () => {
    if (source.digest && target.digest && source.digest !== target.digest)
      throw new Error("its digest is not the source's");
  });

  return {
    step: expanded,
    source,
    target,
    referrerSource,
    referrerTarget,
    chooseTags: compileTags(check, step),
    takesRepository: compileFilter(within(check, 'repos'), step.repos),
    rename: compileRename(check, step),
    listingLifeMs: check(['lister', 'cacheDuration'], () => parseDuration(step.lister?.cacheDuration || '0')),
    platforms: compilePlatforms(check, step),
    backup: compileBackup(step.backup, Sync, check, templates),
    quota: compileQuota(check, step),
    schedule: compileSchedule(check, step),
  };
}

function permitted(location: Reference, { confined }: Templates): Reference {
  if (confined && isLayout(location))
    throw new Error(
      `${location.registry}/ names a local ${isArchive(location) ? 'file' : 'directory'}, which cannot be used here`,
    );
  return location;
}

function compileRename(check: Check, { rename }: Step): Task['rename'] {
  if (!rename) return (path) => path;
  const regexp = check(['rename', 'pattern'], () => compileRegexp(rename.pattern));
  return (path) => regexp.replaceAll(`/${path}`, rename.replacement).replace(/^\/+/, '');
}

function compileBackup(
  text: string | undefined,
  Sync: TemplateRecord,
  check: Check,
  templates: Templates,
): Task['backup'] {
  if (!text) return undefined;
  const template = check(['backup'], () => templates.parse(text));
  return (target) => {
    const name = template.render({ Ref: templateReference(target), Sync, Step: Sync }).trim();
    if (!/[:/]/.test(name) && !isTag(name)) throw new Error(`${JSON.stringify(name)} is not a tag`);
    const backup = /[:/]/.test(name) ? permitted(parseLocation(name), templates) : { ...nameOf(target), tag: name };
    if (formatReference(backup) === formatReference(target))
      throw new Error('it names the tag that is to be overwritten');
    return backup;
  };
}

/** A reference as regclient's templates see it. */
export function templateReference(reference: Reference): TemplateRecord {
  const { registry, repository, tag, digest = '' } = reference;
  const name = formatReference(reference);
  const location = isLayout(reference)
    ? { Scheme: registry.replace(':/', ''), Registry: '', Repository: '', Path: repository }
    : { Scheme: 'reg', Registry: registry, Repository: repository, Path: '' };
  return { ...location, Reference: name, Tag: tagIn(tag) ?? '', Digest: digest, CommonName: () => name };
}

function compileQuota(check: Check, { ratelimit: { min = 0, retry } = {} }: Step): Task['quota'] {
  const retryMs = check(['ratelimit', 'retry'], () => parseDuration(retry || '0'));
  return min > 0 ? { min, retryMs: Math.max(retryMs, SHORTEST_QUOTA_WAIT_MS) } : undefined;
}

/** Parsed schedules by their text. Parsing one is slow, and thousands of steps may share it. */
const schedules = new LRUCache<string, Schedule>({ max: 1000, memoMethod: (text) => parseSchedule(text) });

function compileSchedule(check: Check, { schedule, interval }: Step): Task['schedule'] {
  const repeats = interval && check(['interval'], () => parseDuration(interval)) !== 0;
  const text = schedule || (repeats ? `@every ${interval}` : undefined);
  return text ? { ...check([schedule ? 'schedule' : 'interval'], () => schedules.memo(text)), text } : undefined;
}
