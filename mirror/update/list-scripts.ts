/** What the scripts of rancher's older repository do to an images-list. */
import { formatRepository, parseReference } from '../../lib/oci/reference.ts';
import type { SyncInput } from '../formats/format.ts';
import { compareText, imagesOf, missingTags } from '../formats/rancher/artifact.ts';
import { listLines } from '../formats/rancher/images-list.ts';
import { addToImagesList } from './add-tags.ts';
import { artifactFor, listedArtifacts } from './requests.ts';
import type { Sources } from './sources.ts';

/**
 * Returns the list with each `IMAGE:TAG` added, and sorted. It throws unless every image is listed with exactly one
 * destination, and every tag is new and can be pulled.
 */
export async function addNewTags(input: SyncInput, images: readonly string[], sources: Sources): Promise<string> {
  const listed = listedArtifacts(input);
  const repositoryOf = (name: string): string => formatRepository(parseReference(name));
  const wanted = images.map((image) => {
    const artifact = artifactFor(image, listed, false);
    const lines = listed.filter(({ source }) => repositoryOf(source) === repositoryOf(image));
    const destinations = new Set(lines.map(({ targetName }) => targetName));
    if (destinations.size > 1) throw new Error(`${image} has several destinations: ${[...destinations].join(', ')}`);
    if (missingTags([artifact], listed).length === 0) throw new Error(`${image} is already in ${input.file}`);
    return artifact;
  });
  const additions = missingTags(wanted, listed);
  for (const image of imagesOf(additions)) await sources.require(image);
  return sorted(addToImagesList(input, additions));
}

/** Sorts the entries in byte order. Comments at the top stay there, and others move with the entry below them. */
function sorted({ text }: SyncInput): string {
  const lines = text.split(/\r\n?|\n/);
  const entries = listLines(text);
  const header = (entries[0]?.line ?? 1) - 1;
  const blocks = entries.map(({ line, words }, at) => ({
    key: words.join(' '),
    lines: lines.slice(entries[at - 1]?.line ?? header, line),
  }));
  const body = blocks.sort((a, b) => compareText(a.key, b.key)).flatMap((block) => block.lines);
  const footer = lines.slice(entries.at(-1)?.line ?? 0);
  return [...lines.slice(0, header), ...body, ...footer].join(text.includes('\r\n') ? '\r\n' : '\n');
}

/** Returns each `IMAGE:TAG` that `after` lists and `before` does not. */
export function newImages(before: SyncInput, after: SyncInput): string[] {
  return [...new Set(imagesOf(missingTags(listedArtifacts(after), listedArtifacts(before))))];
}
