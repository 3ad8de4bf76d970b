import { isRepositoryPath, parseReference } from '../../../lib/oci/reference.ts';
import { checked } from '../checked.ts';
import type { Field } from '../field.ts';
import { optionalText } from './keys.ts';

/** SUSE's application collection, which nobody can pull without a credential. */
export const APPCO = 'dp.apps.rancher.io/';

/** The key that identifies an entry of config.yaml. */
export interface ArtifactName {
  /** The source repository, as written. */
  readonly source: string;
  /** The path that is appended to each target's `BaseUrl`. */
  readonly targetName: string;
}

export interface TaggedArtifact extends ArtifactName {
  readonly tags: readonly string[];
}

export function defaultTargetName(source: string): string {
  const [owner, name] = source.split('/').slice(-2);
  return source.startsWith(APPCO) ? `appco-${name}` : `mirrored-${owner?.replaceAll(':', '_')}-${name}`;
}

export function readArtifactName(fields: Record<'SourceArtifact' | 'TargetArtifactName', Field>): ArtifactName {
  const { SourceArtifact: field, TargetArtifactName: nameField } = fields;
  const source = field.text();
  const { tag, digest } = checked(field, () => parseReference(source));
  if (tag || digest) field.fail('is a repository, with no tag or digest');
  if (!source.includes('/')) field.fail(`needs at least two parts, such as library/${source}`);
  const targetName = optionalText(nameField) ?? defaultTargetName(source);
  if (!isRepositoryPath(targetName)) nameField.fail(`${JSON.stringify(targetName)} cannot be a repository's name`);
  return { source, targetName };
}

export function sameArtifact(a: ArtifactName, b: ArtifactName): boolean {
  return a.source === b.source && a.targetName === b.targetName;
}

/** Compares strings in byte order, as Go sorts them. */
export function compareText(a: string, b: string): number {
  return Number(a > b) - Number(a < b);
}

export function compareArtifacts(a: ArtifactName, b: ArtifactName): number {
  return compareText(a.source, b.source) || compareText(a.targetName, b.targetName);
}

/** Returns the tags that `wanted` has and `held` lacks, sorted, with one item per artifact. */
export function missingTags(wanted: readonly TaggedArtifact[], held: readonly TaggedArtifact[]): TaggedArtifact[] {
  const byName = (artifacts: readonly TaggedArtifact[]): Map<string, TaggedArtifact[]> =>
    Map.groupBy(artifacts, ({ source, targetName }) => `${source} ${targetName}`);
  const tagsOf = (artifacts: readonly TaggedArtifact[] = []): Set<string> =>
    new Set(artifacts.flatMap(({ tags }) => tags));
  const present = byName(held);
  return [...byName(wanted)]
    .flatMap(([key, group]) => {
      const tags = [...tagsOf(group).difference(tagsOf(present.get(key)))].sort();
      return group[0] && tags.length > 0 ? [{ source: group[0].source, targetName: group[0].targetName, tags }] : [];
    })
    .sort(compareArtifacts);
}

/** Returns every tag of the artifacts as `source:tag`. */
export function imagesOf(artifacts: readonly TaggedArtifact[]): string[] {
  return artifacts.flatMap(({ source, tags }) => tags.map((tag) => `${source}:${tag}`));
}
