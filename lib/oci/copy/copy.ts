import { type Attachment, attachedTo, attachmentRounds } from '../attachments.ts';
import { type Digest, isDigest } from '../digest.ts';
import { failedWith, unlessMissing } from '../errors.ts';
import { type Descriptor, type Manifest, Schema1Error } from '../manifest.ts';
import { formatReference, withTagOrDigest } from '../reference.ts';
import type { ImageSource, ImageTarget } from '../repository.ts';
import { AttachmentCopy, type Attachments, searchFor } from './attachments.ts';
import type { NamedRepository } from './named-repository.ts';
import { duplicatePlatforms, narrow, type PlatformChoice, platformsOf } from './platforms.ts';
import { listReferrer } from './referrers.ts';
import { CopyState } from './state.ts';
import { ifVisible, Transfer, type TransferOptions } from './transfer.ts';

export interface CopyOptions extends TransferOptions, Attachments {
  /** The state that all copies of one run share. */
  readonly copyState?: CopyState;
  readonly platforms?: PlatformChoice;
  /** What to do when the target tag has other content. The default is to overwrite it. */
  readonly existing?: 'overwrite' | 'leave' | 'fail';
  /** Stops when the digests are equal, ignoring `recursive` and the attachments. */
  readonly fast?: boolean;
  /** An image of any other type is skipped. */
  readonly mediaTypes?: readonly string[];
  /** Set when the image was asked for by name. One that cannot be copied, as in schema 1, then fails the copy. */
  readonly required?: boolean;
  /** Writes nothing, and reports `stale` for an image that would have been copied. */
  readonly dryRun?: boolean;
  /** Runs once there is something to pull, before the first request that spends quota. */
  readonly beforePull?: () => Promise<void>;
  /** Runs before the tag moves away from `previous`. If it fails, the tag stays. */
  readonly beforeOverwrite?: (previous: Descriptor) => Promise<void>;
}

export interface CopyResult {
  readonly outcome: 'copied' | 'unchanged' | 'stale' | 'left' | 'skipped';
  readonly sourceDigest?: Digest;
  /** The digest at the target. It differs from the source's when platforms were left out. */
  readonly targetDigest?: Digest;
  /** What the target tag held, when that was something else. */
  readonly previousDigest?: Digest;
  readonly platforms?: readonly string[];
  readonly uploadedBytes?: number;
  /** Why the image was skipped. */
  readonly message?: string;
}

/** A tag or digest in a repository. */
export type Image<Images extends ImageSource = ImageSource> = NamedRepository<Images> & {
  readonly tagOrDigest: string;
};

export const INDEX_SIGNATURES_LOST =
  'what is attached to its index is left out, because it does not apply to fewer platforms';

export class ImmutableTagError extends Error {
  override readonly name = 'ImmutableTagError';
}

/**
 * Copies an image, index or artifact. The target tag is written last, so it never points at something incomplete,
 * and a second copy picks up where a broken one ended. An image that is up to date costs no pull quota.
 */
export async function copyImage(
  source: Image,
  target: Image<ImageTarget>,
  options: CopyOptions = {},
): Promise<CopyResult> {
  try {
    return await new ImageCopy(source, target, options).run();
  } catch (error) {
    if (error instanceof Schema1Error && !options.required) return { outcome: 'skipped', message: error.message };
    throw error;
  }
}

class ImageCopy {
  readonly #source: Image;
  readonly #target: Image<ImageTarget>;
  readonly #options: CopyOptions;
  readonly #copyState: CopyState;
  /** Whether the target tag could be resolved. It cannot while the registry denies reads of a new repository. */
  #targetResolved = false;

  constructor(source: Image, target: Image<ImageTarget>, options: CopyOptions) {
    this.#source = source;
    this.#target = target;
    this.#options = options;
    this.#copyState = options.copyState ?? new CopyState();
  }

  async run(): Promise<CopyResult> {
    const { existing, signal, mediaTypes, platforms, dryRun } = this.#options;
    const lookup = ifVisible(this.#resolveTarget());
    // An existing tag that will not be overwritten needs no comparison, so the source is not asked.
    const left = existing === 'leave' ? await lookup : undefined;
    if (left) return { outcome: 'left', targetDigest: left.digest };
    const [current, sourceRoot] = await Promise.all([
      lookup,
      this.#source.images.resolve(this.#source.tagOrDigest, { signal }),
    ]);

    const sourceDigest = sourceRoot.digest;
    if (sourceRoot.mediaType.includes('manifest.v1+prettyjws')) throw new Schema1Error();
    if (mediaTypes && !mediaTypes.includes(sourceRoot.mediaType)) {
      return { outcome: 'skipped', sourceDigest, message: `its type ${sourceRoot.mediaType} is not among mediaTypes` };
    }
    if (!platforms && current?.digest === sourceDigest)
      return { sourceDigest, ...(await this.#complete(this.#source, current)) };
    if (!platforms && dryRun) return { sourceDigest, ...this.#stale(sourceRoot, current) };
    return this.#pull(sourceRoot, current);
  }

  async #pull(sourceRoot: Descriptor, current: Descriptor | undefined): Promise<CopyResult> {
    const { beforePull, platforms, signal, dryRun } = this.#options;
    if (!dryRun) await beforePull?.();
    const root = await this.#fetch(sourceRoot);
    const sourceDigest = root.digest;
    const narrowed = await narrow(this.#source.images, root, platforms, signal);
    if (!narrowed) return { outcome: 'skipped', sourceDigest, message: 'it has none of the chosen platforms' };
    const { manifest, images } = narrowed;
    const source = { name: this.#source.name, images };
    if (current?.digest === manifest.digest) return { sourceDigest, ...(await this.#complete(source, manifest)) };
    if (dryRun) return { sourceDigest, ...this.#stale(manifest, current) };
    if (manifest !== root) await this.#warnIfSigned(root);
    return { sourceDigest, ...(await this.#write(source, manifest, current)) };
  }

  async #resolveTarget(): Promise<Descriptor | undefined> {
    const current = await unlessMissing(
      this.#target.images.resolve(this.#target.tagOrDigest, {
        signal: this.#options.signal,
        mayBeMissing: true,
      }),
    );
    this.#targetResolved = true;
    return current;
  }

  /** Fetches by digest, in case the tag moves. It falls back to the tag for registries that announce a wrong digest. */
  async #fetch({ digest }: Descriptor): Promise<Manifest> {
    const { images, tagOrDigest } = this.#source;
    try {
      return await images.manifest(digest, this.#options);
    } catch (error) {
      if (isDigest(tagOrDigest) || !failedWith(error, 'NotFound', 'BrokenReply')) throw error;
      return images.manifest(tagOrDigest, this.#options);
    }
  }

  #stale(wanted: Descriptor, current: Descriptor | undefined): CopyResult {
    this.#refuseIfImmutable(wanted, current);
    return { outcome: 'stale', targetDigest: wanted.digest, previousDigest: current?.digest };
  }

  #refuseIfImmutable(wanted: Descriptor, current: Descriptor | undefined): void {
    if (this.#options.existing !== 'fail' || !current || current.digest === wanted.digest) return;
    const name = formatReference(withTagOrDigest(this.#target.name, this.#target.tagOrDigest));
    throw new ImmutableTagError(
      `${name} is immutable: it holds ${current.digest}, and the source has ${wanted.digest}`,
    );
  }

  async #write(source: NamedRepository, manifest: Manifest, known: Descriptor | undefined): Promise<CopyResult> {
    const { existing = 'overwrite', beforeOverwrite, signal, warn } = this.#options;
    const { images, tagOrDigest } = this.#target;
    this.#refuseIfImmutable(manifest, known);
    for (const platform of duplicatePlatforms(manifest)) warn?.(`two of its manifests claim to be for ${platform}`);
    const transfer = new Transfer(source, this.#target, this.#copyState, this.#options);
    const searching = this.#search(source, manifest);
    // A failure surfaces once the image is written.
    searching.catch(() => undefined);
    await transfer.contents(manifest);

    // The repository exists by now, so a lookup that was denied is repeated, unless the result would not matter.
    const current =
      this.#targetResolved || (existing === 'overwrite' && !beforeOverwrite) ? known : await this.#resolveTarget();
    if (current && existing === 'leave') return { outcome: 'left', targetDigest: current.digest };
    this.#refuseIfImmutable(manifest, current);
    if (current) await beforeOverwrite?.(current);
    // An index that lost children has a new digest, and is stored under that.
    await images.putManifest(isDigest(tagOrDigest) ? manifest.digest : tagOrDigest, manifest, { signal });
    // A referrer that has no tag can be found only through its subject's list of referrers.
    if (manifest.subject && isDigest(tagOrDigest))
      await this.#copyState.exclusive(manifest.subject.digest, () => listReferrer(images, manifest, { signal, warn }));

    const attached = await this.#attach(source, await searching);
    return {
      outcome: 'copied',
      targetDigest: manifest.digest,
      previousDigest: current?.digest,
      // Platforms are only reported, so a target that cannot be read back is no failure.
      platforms: await platformsOf(images, manifest, signal).catch(() => undefined),
      uploadedBytes: transfer.uploadedBytes + attached.uploadedBytes,
    };
  }

  /** Copies what may still be missing when the target already has the manifest: its contents and its attachments. */
  async #complete(source: NamedRepository, current: Descriptor | Manifest): Promise<CopyResult> {
    const { fast, dryRun, recursive } = this.#options;
    if (fast || dryRun) return { outcome: 'unchanged', targetDigest: current.digest };
    const transfer = new Transfer(source, this.#target, this.#copyState, this.#options);
    if (recursive)
      await transfer.image('bytes' in current ? current : await this.#fetch(current), this.#target.tagOrDigest);
    // The target has the indexes, and reading them there spends no pull quota.
    const attached = await this.#attach(source, await this.#search(source, current, this.#target.images));
    const uploadedBytes = transfer.uploadedBytes + attached.uploadedBytes;
    if (uploadedBytes + attached.copied === 0) return { outcome: 'unchanged', targetDigest: current.digest };
    return { outcome: 'copied', targetDigest: current.digest, uploadedBytes };
  }

  #search(source: NamedRepository, subject: Descriptor | Manifest, indexes = source.images): Promise<Attachment[][]> {
    const search = searchFor(source, this.#options, this.#copyState);
    const readIndex = (digest: Digest): Promise<Manifest> => indexes.manifest(digest, this.#options);
    return Array.fromAsync(attachmentRounds(source.images, subject, { ...search, readIndex }));
  }

  async #attach(source: NamedRepository, rounds: readonly Attachment[][]): Promise<AttachmentCopy> {
    const attachments = new AttachmentCopy(source, this.#target, this.#copyState, this.#options);
    await attachments.run(rounds);
    return attachments;
  }

  async #warnIfSigned({ digest }: Manifest): Promise<void> {
    const search = searchFor(this.#source, this.#options, this.#copyState);
    if ((await attachedTo(this.#source.images, digest, search)).length > 0) this.#options.warn?.(INDEX_SIGNATURES_LOST);
  }
}
