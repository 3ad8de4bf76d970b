import { isTag } from '../../lib/oci/reference.ts';
import { missingTags, type TaggedArtifact } from '../formats/rancher/artifact.ts';
import type { GithubRelease, RegistryTags, Strategy } from '../formats/rancher/autoupdate.ts';
import { sortByVersion } from '../versions/newest.ts';
import { parseVersion } from '../versions/version.ts';
import type { GitHub } from './github.ts';
import { chartImages } from './helm.ts';
import type { ProgramOptions } from './program.ts';
import type { Sources } from './sources.ts';

/** Where updates are looked for. */
export interface Upstreams extends ProgramOptions {
  readonly github: GitHub;
  readonly sources: Sources;
}

/** The tags that a strategy finds and `held` lacks. */
export async function findUpdates(
  strategy: Strategy,
  held: readonly TaggedArtifact[],
  upstreams: Upstreams,
): Promise<TaggedArtifact[]> {
  if (strategy.kind === 'HelmLatest') return missingTags(await chartImages(strategy, upstreams), held);
  const tags =
    strategy.kind === 'Registry'
      ? await listedTags(strategy, upstreams.sources)
      : await releasedTags(strategy, upstreams.github);
  return missingTags(
    strategy.artifacts.map((artifact) => ({ ...artifact, tags })),
    held,
  );
}

async function releasedTags(
  { repository, latestOnly, pattern, inRange }: GithubRelease,
  github: GitHub,
): Promise<string[]> {
  const releases = latestOnly ? [await github.latestReleaseTag(repository)] : await github.releaseTags(repository);
  return releases.flatMap((release) => {
    const [whole, group] = pattern ? (pattern.find(release)?.groups ?? []) : [release];
    const tag = group ?? whole;
    if (!tag) return [];
    const advice = 'choose releases, or a part of their names, with VersionRegex';
    if (inRange && !parseVersion('masterminds', tag))
      throw new Error(`the release ${tag} of ${repository} is not a version: ${advice}`);
    if (inRange && !inRange(tag)) return [];
    if (!isTag(tag)) throw new Error(`the release ${tag} of ${repository} cannot be an image's tag: ${advice}`);
    return [tag];
  });
}

async function listedTags({ listed, pattern, latestOnly }: RegistryTags, sources: Sources): Promise<string[]> {
  const tags = (await sources.tags(listed)).filter((tag) => isTag(tag) && (pattern?.test(tag) ?? true));
  if (tags.length === 0) throw new Error(`${listed} has no tag${pattern ? ` that matches ${pattern.pattern}` : ''}`);
  if (!latestOnly) return tags;
  const odd = tags.find((tag) => !parseVersion('masterminds', tag));
  if (odd) throw new Error(`Latest needs versions, and ${listed}:${odd} is not one: leave it out with VersionFilter`);
  return sortByVersion('masterminds', tags).slice(-1);
}
