import { formatRepository, parseReference } from '../../lib/oci/reference.ts';
import type { SyncInput } from '../formats/format.ts';
import { type ArtifactName, defaultTargetName, type TaggedArtifact } from '../formats/rancher/artifact.ts';
import { listLines } from '../formats/rancher/images-list.ts';

/** The lines of an images-list, with the destination as the target's name. */
export function listedArtifacts({ text }: SyncInput): TaggedArtifact[] {
  return listLines(text).flatMap(({ words: [source, targetName, tag] }) =>
    source && targetName && tag ? [{ source, targetName, tags: [tag] }] : [],
  );
}

/**
 * Finds the entry for an `IMAGE:TAG`, however either spells the name. If several match, the one with the default name
 * is chosen. If none does, it returns a new entry, where the file can have one.
 */
export function artifactFor(image: string, held: readonly ArtifactName[], mayBeNew: boolean): TaggedArtifact {
  const reference = parseReference(image);
  if (!reference.tag || reference.digest) throw new Error(`${image} must be IMAGE:TAG, with no digest`);
  const repository = formatRepository(reference);
  const entries = held.filter(({ source }) => formatRepository(parseReference(source)) === repository);
  const names = new Set(entries.map(({ targetName }) => targetName));
  const entry =
    names.size === 1
      ? entries[0]
      : entries.find(({ source, targetName }) => targetName.split('/').at(-1) === defaultTargetName(source));
  const tags = [reference.tag];
  if (entry) return { source: entry.source, targetName: entry.targetName, tags };
  if (names.size > 1)
    throw new Error(`${repository} is mirrored as ${[...names].join(' and ')}; add the tag to one by hand`);
  if (!mayBeNew)
    throw new Error(`${repository} is not in the list, so its destination is unknown; add its first line by hand`);
  const source = repository.replace(/^docker\.io\//, '');
  return { source, targetName: defaultTargetName(source), tags };
}
