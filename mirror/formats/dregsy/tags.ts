import { anchored, compileRegexp } from '../../../lib/go/regexp.ts';
import { isDigest } from '../../../lib/oci/digest.ts';
import type { Keep, Step, TagSet } from '../../model.ts';
import { parseRange } from '../../versions/range.ts';
import { checked, checkedTag } from '../checked.ts';
import { type Field, isMapping } from '../field.ts';

/** Reads a mapping's `tags`: plain tags, digests, and items that start with `semver:`, `regex:` or `keep:`. */
export function readTags(list: Field): Pick<Step, 'tagList' | 'tagSets' | 'keep'> {
  const tagList: string[] = [];
  const tagSets: TagSet[] = [];
  let keep: Keep | undefined;
  for (const item of list.items()) {
    if (isMapping(item.value)) item.fail('must be text: put quotes around an item that holds ": "');
    const [, kind, argument = ''] = /^(semver|regex|keep):\s*(.*)$/s.exec(item.text().trimEnd()) ?? [];
    if (kind === undefined) tagList.push(readPlain(item));
    else if (kind === 'keep') keep = checked(item, () => addKeepRule(keep, argument));
    else tagSets.push(checked(item, () => (kind === 'semver' ? rangeSet(argument) : patternSet(argument))));
  }
  return { ...(tagList.length > 0 && { tagList }), ...(tagSets.length > 0 && { tagSets }), ...(keep && { keep }) };
}

function rangeSet(range: string): TagSet {
  parseRange('blang', range);
  return { semverRange: [range], semverGrammar: 'blang' };
}

function patternSet(text: string): TagSet {
  const { pattern, inverted } = readFilter(text);
  return inverted ? { deny: [pattern] } : { allow: [pattern] };
}

function addKeepRule(keep: Keep | undefined, rule: string): Keep {
  const count = /^latest\s+(\d+)$/.exec(rule)?.[1];
  if (count !== undefined) return { ...keep, latest: Number(count) };
  const { pattern, inverted } = readFilter(rule);
  const key = inverted ? 'none' : 'all';
  return { ...keep, [key]: [...(keep?.[key] ?? []), pattern] };
}

function readPlain(item: Field): string {
  const text = item.text();
  const at = text.indexOf('@');
  if (isDigest(text)) return text;
  if (at < 0 && !text.startsWith('sha256:')) return checkedTag(item);
  if (!isDigest(text.slice(at + 1))) item.fail('a digest is sha256: and 64 lower-case hex digits');
  checkedTag(item, text.slice(0, at));
  return text;
}

export interface Filter {
  readonly pattern: string;
  readonly inverted: boolean;
  passes(name: string): boolean;
}

/** dregsy's pattern for tags and task names: anchored, and inverted by a leading `!`. */
export function readFilter(text: string): Filter {
  const inverted = text.startsWith('!');
  const pattern = inverted ? text.slice(1) : text;
  // The pattern is first compiled without anchors, so that an error quotes what the user wrote.
  compileRegexp(pattern);
  const regexp = compileRegexp(anchored(pattern));
  return { pattern, inverted, passes: (name) => regexp.test(name) !== inverted };
}
