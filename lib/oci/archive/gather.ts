import { mapBounded } from '../../base/concurrency.ts';
import { attachmentRounds, readAttachment } from '../attachments.ts';
import { type Attachments, searchFor } from '../copy/attachments.ts';
import type { NamedRepository } from '../copy/named-repository.ts';
import type { CopyState } from '../copy/state.ts';
import { foreignLayerLeft } from '../copy/transfer.ts';
import type { Descriptor, Manifest } from '../manifest.ts';
import { contentsOf } from './contents.ts';
import type { ExportedImage } from './write.ts';

export interface GatherOptions extends Attachments {
  readonly copyState: CopyState;
  /** Set if the source may lack children of an index, as the cache does. The index still lists them. */
  readonly sparse?: boolean;
  readonly signal: AbortSignal;
  readonly warn: (message: string) => void;
}

/** Finds all that an archive must hold for one image, which is what a copy with the same options would bring. */
export async function gather(
  source: NamedRepository,
  root: Manifest,
  options: GatherOptions,
): Promise<Pick<ExportedImage, 'attachments' | 'files'>> {
  const { images } = source;
  const own = contentsOf(images, root, options);
  const search = searchFor(source, options, options.copyState);
  const stored = options.sparse ? new Set((await own).files.map(({ digest }) => digest)) : undefined;
  const omit = stored && (({ digest }: Descriptor): boolean => !stored.has(digest));
  const [contents, rounds] = await Promise.all([
    own,
    Array.fromAsync(attachmentRounds(images, root, { ...search, omit })),
  ]);
  const read = await mapBounded(rounds.flat(), 8, async (attachment) => {
    const manifest = await readAttachment(attachment, options.signal);
    return manifest ? [{ manifest, tag: attachment.tag, ...(await contentsOf(images, manifest, options)) }] : [];
  });
  const attachments = read.flat();
  for (const layer of contents.foreign) options.warn(foreignLayerLeft(layer));
  return { attachments, files: [contents, ...attachments].flatMap(({ files }) => files) };
}
