import { compileRegexp } from '../../../lib/go/regexp.ts';
import { parsePlatform } from '../../../lib/oci/platform.ts';
import { parseReference } from '../../../lib/oci/reference.ts';
import type { Lister, Step } from '../../model.ts';
import { checked } from '../checked.ts';
import { type Field, text } from '../field.ts';
import type { Location } from './location.ts';
import { readTags } from './tags.ts';

const REGEX = 'regex:';
const HUB = 'registry.hub.docker.com';

type Rename = NonNullable<Step['rename']>;

/** Reads one mapping of a task. `limits` is the file's `lister` section. */
export function readMapping(field: Field, source: Location, target: Location, limits: Lister): Step {
  const {
    to = '',
    tags,
    platform = 'local',
  } = field.record({ from: text, to: text, tags: readTags, platform: readPlatform });
  const from = field.get('from').text();
  const rename = to.startsWith(REGEX) ? readRename(field.get('to')) : undefined;
  const choice = { ...tags, ...(platform !== 'all' && { platform }) };

  if (from.startsWith(REGEX)) {
    const pattern = from.slice(REGEX.length);
    checked(field.get('from'), () => compileRegexp(pattern));
    if (source.registry === HUB && (source.lister.type ?? 'catalog') === 'catalog') {
      field.get('from').fail("Docker Hub has no catalog: set the source's lister.type to dockerhub or index");
    }
    return {
      source: source.registry,
      target: target.registry + (to && !rename ? withSlash(to) : ''),
      type: 'registry',
      repos: { allow: [pattern] },
      ...(rename && { rename }),
      lister: { ...source.lister, ...limits },
      ...choice,
    };
  }

  const path = rename ? compileRegexp(rename.pattern).replaceAll(withSlash(from), rename.replacement) : to || from;
  return {
    source: repository(source.registry + withSlash(from), field.get('from')),
    target: repository(target.registry + withSlash(path), field.get('to')),
    type: 'repository',
    ...choice,
  };
}

function withSlash(path: string): string {
  return path.startsWith('/') ? path : `/${path}`;
}

function repository(name: string, field: Field): string {
  const { tag, digest } = checked(field, () => parseReference(name));
  return tag || digest ? field.fail('is a repository; its tags and digests go under "tags"') : name;
}

/** Reads a pattern and its replacement, which the first comma separates. */
function readRename(field: Field): Rename {
  const [pattern = '', ...rest] = field.text().slice(REGEX.length).split(',');
  if (rest.length === 0) field.fail('must be regex:PATTERN,REPLACEMENT');
  checked(field, () => compileRegexp(pattern));
  return { pattern, replacement: rest.join(',') };
}

function readPlatform(field: Field): string | undefined {
  const platform = field.text();
  if (platform !== 'all' && platform !== '') checked(field, () => parsePlatform(platform));
  return platform || undefined;
}
