import { compileRegexp } from '../../../lib/go/regexp.ts';
import { parseReference } from '../../../lib/oci/reference.ts';
import type { Step } from '../../model.ts';
import { checked, checkedTag } from '../checked.ts';
import type { Field } from '../field.ts';
import type { ReadOptions } from '../format.ts';
import { hasVariable, variablesToTemplate } from './variables.ts';

/** One side of a rule. With no tags, digest or pattern, it means the whole repository. */
interface Side {
  readonly repository: string;
  readonly tags?: readonly string[];
  readonly digest?: string;
  readonly pattern?: string;
}

/** Reads rules, each a source and its destinations, in the order written. */
export function readRules(rules: readonly [string, Field][], { defaultDestination }: ReadOptions): Step[] {
  const seen = new Set<string>();
  const defaultsTaken = new Map<string, string>();
  return rules.flatMap(([written, rule]) => {
    const source = readSource(written.trim(), rule);
    const fields = Array.isArray(rule.value) ? rule.items() : [rule];
    if (fields.length === 0) rule.fail('needs a destination');
    return fields.flatMap((field) => {
      const text = field.absent ? '' : field.text().trim();
      const key = JSON.stringify([source, text]);
      if (seen.has(key)) return [];
      seen.add(key);
      const destination = readDestination(text || defaultFor(source, field, defaultDestination), field);
      if (!text) {
        const other = defaultsTaken.get(destination.repository) ?? source.repository;
        if (other !== source.repository)
          field.warn(`goes to ${destination.repository}, as ${other} does, and overwrites the tags that they share`);
        defaultsTaken.set(destination.repository, other);
      }
      return pair(source, destination, field).map((step) => ({ ...step, at: () => field.at() }));
    });
  });
}

/**
 * Returns the default destination of a source. The default namespace replaces the first part of a path that has
 * several.
 */
function defaultFor(source: Side, field: Field, defaults: ReadOptions['defaultDestination'] = {}): string {
  const { registry, namespace } = defaults;
  if (!registry) field.fail('needs a destination, or a default one from --registry or DEFAULT_REGISTRY');
  const { repository } = parseReference(source.repository);
  const parts = namespace ? [registry, namespace, repository.replace(/^[^/]+\//, '')] : [registry, repository];
  return parts.map((part) => part.replace(/^\/+|\/+$/g, '')).join('/');
}

function readSource(text: string, field: Field): Side {
  const [, repository, pattern] = /^(.+?):\/(?!\/)(.*)\/$/s.exec(text) ?? [];
  if (repository === undefined || pattern === undefined) return checkSide(split(text), field);
  checked(field, () => compileRegexp(pattern));
  return checkSide({ repository, pattern }, field);
}

function readDestination(text: string, field: Field): Side {
  // A name that contains a variable can be validated only when the run starts.
  return hasVariable(text) ? split(text) : checkSide(split(text), field);
}

/** Splits a reference into its repository and its tags or digest. A tag beside a digest is dropped. */
function split(text: string): Side {
  const at = text.indexOf('@');
  const name = at < 0 ? text : text.slice(0, at);
  const colon = name.lastIndexOf(':');
  const tagged = colon > name.lastIndexOf('/');
  const repository = tagged ? name.slice(0, colon) : name;
  if (at >= 0) return { repository, digest: text.slice(at + 1) };
  const tags = name.slice(colon + 1).split(',');
  return tagged ? { repository, tags: tags.map((tag) => tag.trim()) } : { repository };
}

function checkSide(side: Side, field: Field): Side {
  const { repository, digest, tags = [] } = side;
  const { tag } = checked(field, () => parseReference(digest === undefined ? repository : `${repository}@${digest}`));
  if (tag !== undefined) field.fail('a name has one ":" before its tags');
  for (const each of tags) checkedTag(field, each);
  return side;
}

function pair(source: Side, destination: Side, field: Field): Step[] {
  if (destination.digest !== undefined && destination.digest !== source.digest) {
    field.fail("a destination's digest must be the source's");
  }
  const suffixes = source.digest === undefined ? source.tags?.map((tag) => `:${tag}`) : [`@${source.digest}`];
  if (!suffixes) return [wholeRepository(source, destination, field)];
  const renamed = destination.tags?.map((tag) => `:${tag}`) ?? suffixes;
  if (renamed.length !== suffixes.length) {
    field.fail(
      `the source names ${suffixes.length} and the destination ${renamed.length}; tags are paired by position`,
    );
  }
  return suffixes.map((suffix, at) => ({
    source: source.repository + suffix,
    target: variablesToTemplate(destination.repository + renamed[at]),
    type: 'image',
  }));
}

function wholeRepository({ repository, pattern }: Side, destination: Side, field: Field): Step {
  if (destination.tags?.some(hasVariable))
    field.fail("a variable in a destination's tag needs a source that names its tags");
  return {
    source: repository,
    target: variablesToTemplate(destination.repository),
    type: 'repository',
    // image-syncer's patterns match anywhere, and a step's are anchored.
    ...(pattern !== undefined && { tags: { allow: [`.*(?:${pattern}).*`] } }),
    ...(destination.tags && { targetTags: destination.tags }),
  };
}
