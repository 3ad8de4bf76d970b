import { anchored, compileRegexp } from '../lib/go/regexp.ts';
import { type Digest, isDigest } from '../lib/oci/digest.ts';
import { isTag } from '../lib/oci/reference.ts';
import { type Check, within } from './checking.ts';
import type { NameFilter, Step, TagSet } from './model.ts';
import { keepNewest } from './versions/newest.ts';
import { parseRange } from './versions/range.ts';

type Test = (name: string) => boolean;

/** A tag or digest to copy, and its tag on the target. With no `targetTag`, it is stored under its digest. */
export interface ChosenTag {
  readonly tag?: string;
  readonly digest?: Digest;
  readonly targetTag?: string;
  /** Set for an item of `tagList`. */
  readonly named?: boolean;
}

/** Chooses among a repository's tags, which it lists only if it must. */
export type TagChooser = (list: () => Promise<readonly string[]>) => Promise<ChosenTag[]>;

function patterns(check: Check, key: string, texts: readonly string[] = []): Test[] {
  return texts.map((text, index) => {
    // A plain name or version is matched without a regular expression, because compiling thousands of those is slow.
    if (/^[\w.-]*$/.test(text)) return (name) => name.length === text.length && plainMatch(text, name);
    const regexp = check([key, index], () => compileRegexp(anchored(text)));
    return (name) => regexp.test(name);
  });
}

function plainMatch(pattern: string, name: string): boolean {
  return pattern.split('').every((character, at) => character === '.' || character === name[at]);
}

function anyOrAll(tests: readonly Test[], name: string): boolean {
  return tests.length === 0 || tests.some((test) => test(name));
}

export function compileFilter(check: Check, filter: NameFilter = {}): Test {
  const allow = patterns(check, 'allow', filter.allow);
  const deny = patterns(check, 'deny', filter.deny);
  return (name) => anyOrAll(allow, name) && !deny.some((test) => test(name));
}

function compileSet(check: Check, set: TagSet): Test {
  const passes = compileFilter(check, set);
  const ranges = (set.semverRange ?? []).map((range, index) =>
    check(['semverRange', index], () => parseRange(set.semverGrammar ?? 'regclient', range)),
  );
  return (tag) => anyOrAll(ranges, tag) && passes(tag);
}

function parseChosenTag(text: string): ChosenTag {
  const [tag = '', digest, ...rest] = isDigest(text) ? ['', text] : text.split('@');
  const valid = rest.length === 0 && (digest === undefined ? isTag(tag) : isDigest(digest) && (!tag || isTag(tag)));
  if (!valid) throw new SyntaxError(`${JSON.stringify(text)} is not a tag, a digest or tag@digest`);
  return { ...(tag && { tag }), ...(isDigest(digest) && { digest }), named: true };
}

export function compileTags(
  check: Check,
  { tags, tagSets = [], tagList = [], keep = {}, targetTags }: Step,
): TagChooser {
  const sets = tagSets.map((set, index) => compileSet(within(check, 'tagSets', index), set));
  // An empty `tags` is ignored, because it would choose every tag and so defeat `tagSets` and `tagList`.
  if (tags && [tags.allow, tags.deny, tags.semverRange].some((list) => list?.length)) {
    sets.push(compileSet(within(check, 'tags'), tags));
  }
  const named = tagList.map((text, index) => check(['tagList', index], () => parseChosenTag(text)));
  const all = patterns(within(check, 'keep'), 'all', keep.all);
  const none = patterns(within(check, 'keep'), 'none', keep.none);
  const passes: Test = (tag) =>
    anyOrAll(sets, tag) && all.every((test) => test(tag)) && !none.some((test) => test(tag));
  for (const [index, tag] of (targetTags ?? []).entries()) {
    check(['targetTags', index], () => {
      if (!isTag(tag)) throw new SyntaxError(`${JSON.stringify(tag)} is not a tag`);
    });
  }

  return async (list) => {
    const taken = new Set(named.map(({ tag }) => tag));
    const listed = sets.length > 0 || named.length === 0 ? await list() : [];
    const found = listed.filter((tag) => !taken.has(tag) && passes(tag)).sort();
    const chosen: ChosenTag[] = [...named, ...found.map((tag) => ({ tag }))];
    return renamed(newest(chosen, keep.latest ?? 0), targetTags);
  };
}

function newest(chosen: ChosenTag[], count: number): ChosenTag[] {
  if (count <= 0) return chosen;
  const kept = new Set(
    keepNewest(
      chosen.flatMap(({ tag }) => tag ?? []),
      count,
    ),
  );
  return chosen.filter(({ tag }) => tag === undefined || kept.has(tag));
}

function renamed(chosen: ChosenTag[], targetTags: readonly string[] = []): ChosenTag[] {
  if (targetTags.length > 0 && targetTags.length !== chosen.length) {
    throw new Error(`${chosen.length} tags were chosen, but ${targetTags.length} new names are given for them`);
  }
  return chosen.map((choice, index) => ({ ...choice, targetTag: targetTags[index] ?? choice.tag }));
}
