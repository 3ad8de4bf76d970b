import { type Digest, isDigest } from '../digest.ts';
import { failedWith, unlessMissing } from '../errors.ts';
import { type Descriptor, type Manifest, Schema1Error } from '../manifest.ts';
import { formatReference, withTagOrDigest } from '../reference.ts';
import type { ImageSource, ImageTarget } from '../repository.ts';
import { AttachmentCopy, type Attachments } from './attachments.ts';
import type { NamedRepository } from './named-repository.ts';
import { contestedPlatforms, narrow, type PlatformChoice, platformsOf } from './platforms.ts';
import { CopyState } from './state.ts';
import { ifVisible, Transfer, type TransferOptions } from './transfer.ts';

export interface CopyOptions extends TransferOptions, Attachments {
  /** Share one among the copies of a run. */
  readonly copyState?: CopyState;
  readonly platforms?: PlatformChoice;
  /** What to do when the target tag has other content. The default is to overwrite it. */
  readonly existing?: 'overwrite' | 'leave' | 'fail';
  /** Takes equal digests to mean that all is there, whatever `recursive` and the attachments say. */
  readonly fast?: boolean;
  /** An image of any other type is skipped. */
  readonly mediaTypes?: readonly string[];
  /** Writes nothing, and says `stale` where it would have. */
  readonly dryRun?: boolean;
  /** Runs once there is something to pull, before the first request that spends quota. */
  readonly beforePull?: () => Promise<void>;
  /** Runs before the tag moves away from `previous`. If it fails, the tag stays. */
  readonly beforeOverwrite?: (previous: Descriptor) => Promise<void>;
  readonly warn?: (message: string) => void;
}

export interface CopyResult {
  readonly outcome: 'copied' | 'unchanged' | 'stale' | 'left' | 'skipped';
  readonly sourceDigest?: Digest;
  /** Differs from the source's when platforms were left out. */
  readonly targetDigest?: Digest;
  /** What the target tag held, when that was something else. */
  readonly previousDigest?: Digest;
  readonly platforms?: readonly string[];
  readonly uploadedBytes?: number;
  /** Why it was skipped. */
  readonly message?: string;
}

/** A tag or digest in a place. */
export type Image<Images extends ImageSource = ImageSource> = NamedRepository<Images> & {
  readonly tagOrDigest: string;
};

export class ImmutableTagError extends Error {
  override readonly name = 'ImmutableTagError';
}

/**
 * Copies an image, index or artifact. The target tag is written last, so it never points at something incomplete,
 * and a second copy picks up where a broken one ended. An image that is up to date costs two HEAD requests.
 */
export async function copyImage(
  source: Image,
  target: Image<ImageTarget>,
  options: CopyOptions = {},
): Promise<CopyResult> {
  try {
    return await new ImageCopy(source, target, options).run();
  } catch (error) {
    if (error instanceof Schema1Error) return { outcome: 'skipped', message: error.message };
    throw error;
  }
}

class ImageCopy {
  readonly #source: Image;
  readonly #target: Image<ImageTarget>;
  readonly #options: CopyOptions;
  readonly #copyState: CopyState;
  /** Whether the target said what its tag holds. */
  #answered = false;

  constructor(source: Image, target: Image<ImageTarget>, options: CopyOptions) {
    this.#source = source;
    this.#target = target;
    this.#options = options;
    this.#copyState = options.copyState ?? new CopyState();
  }

  async run(): Promise<CopyResult> {
    const { existing, signal, mediaTypes, platforms, dryRun } = this.#options;
    const holding = ifVisible(this.#held());
    // What is left alone need not be compared, so the source is not asked.
    const left = existing === 'leave' ? await holding : undefined;
    if (left) return { outcome: 'left', targetDigest: left.digest };
    const [held, offered] = await Promise.all([
      holding,
      this.#source.images.resolve(this.#source.tagOrDigest, { signal }),
    ]);

    const sourceDigest = offered.digest;
    if (offered.mediaType.includes('manifest.v1+prettyjws')) throw new Schema1Error();
    if (mediaTypes && !mediaTypes.includes(offered.mediaType)) {
      return { outcome: 'skipped', sourceDigest, message: `its type ${offered.mediaType} is not among mediaTypes` };
    }
    if (!platforms && held?.digest === sourceDigest)
      return { sourceDigest, ...(await this.#revisit(this.#source, held)) };
    if (!platforms && dryRun) return { sourceDigest, ...this.#stale(offered, held) };
    return this.#pull(offered, held);
  }

  async #pull(offered: Descriptor, held: Descriptor | undefined): Promise<CopyResult> {
    const { beforePull, platforms, signal, dryRun } = this.#options;
    if (!dryRun) await beforePull?.();
    const whole = await this.#fetch(offered);
    const sourceDigest = whole.digest;
    const narrowed = await narrow(this.#source.images, whole, platforms, signal);
    if (!narrowed) return { outcome: 'skipped', sourceDigest, message: 'it has none of the chosen platforms' };
    const { manifest, images } = narrowed;
    const source = { name: this.#source.name, images };
    if (held?.digest === manifest.digest) return { sourceDigest, ...(await this.#revisit(source, manifest)) };
    if (dryRun) return { sourceDigest, ...this.#stale(manifest, held) };
    return { sourceDigest, ...(await this.#write(source, manifest, held)) };
  }

  async #held(): Promise<Descriptor | undefined> {
    const held = await unlessMissing(this.#target.images.resolve(this.#target.tagOrDigest, this.#options));
    this.#answered = true;
    return held;
  }

  /** By digest, so that a tag that moves meanwhile does no harm; by tag from a registry that announced a wrong one. */
  async #fetch({ digest }: Descriptor): Promise<Manifest> {
    const { images, tagOrDigest } = this.#source;
    try {
      return await images.manifest(digest, this.#options);
    } catch (error) {
      if (isDigest(tagOrDigest) || !failedWith(error, 'NotFound', 'BrokenReply')) throw error;
      return images.manifest(tagOrDigest, this.#options);
    }
  }

  #stale(wanted: Descriptor, held: Descriptor | undefined): CopyResult {
    this.#refuseIfImmutable(wanted, held);
    return { outcome: 'stale', targetDigest: wanted.digest, previousDigest: held?.digest };
  }

  #refuseIfImmutable(wanted: Descriptor, held: Descriptor | undefined): void {
    if (this.#options.existing !== 'fail' || !held || held.digest === wanted.digest) return;
    const name = formatReference(withTagOrDigest(this.#target.name, this.#target.tagOrDigest));
    throw new ImmutableTagError(`${name} is immutable: it holds ${held.digest}, and the source has ${wanted.digest}`);
  }

  async #write(source: NamedRepository, manifest: Manifest, known: Descriptor | undefined): Promise<CopyResult> {
    const { existing = 'overwrite', beforeOverwrite, signal, warn } = this.#options;
    const { images, tagOrDigest } = this.#target;
    this.#refuseIfImmutable(manifest, known);
    for (const platform of contestedPlatforms(manifest)) warn?.(`two of its manifests claim to be for ${platform}`);
    const transfer = new Transfer(source, this.#target, this.#copyState, this.#options);
    await transfer.contents(manifest);

    // The repository exists by now. If it still will not say what the tag holds, only a plain overwrite may go on.
    const held = this.#answered || (existing === 'overwrite' && !beforeOverwrite) ? known : await this.#held();
    if (held && existing === 'leave') return { outcome: 'left', targetDigest: held.digest };
    this.#refuseIfImmutable(manifest, held);
    if (held) await beforeOverwrite?.(held);
    // A digest cannot name an index that lost children, so that goes under its own.
    await images.putManifest(isDigest(tagOrDigest) ? manifest.digest : tagOrDigest, manifest, { signal });

    const attached = await this.#attach(source, manifest);
    return {
      outcome: 'copied',
      targetDigest: manifest.digest,
      previousDigest: held?.digest,
      // Only for the report: a target that cannot be read back has the image all the same.
      platforms: await platformsOf(images, manifest, signal).catch(() => undefined),
      uploadedBytes: transfer.uploadedBytes + attached.uploadedBytes,
    };
  }

  /** The target has the manifest. What hangs below it or is attached to it may still be missing. */
  async #revisit(source: NamedRepository, held: Descriptor | Manifest): Promise<CopyResult> {
    const { fast, dryRun, recursive } = this.#options;
    if (fast || dryRun) return { outcome: 'unchanged', targetDigest: held.digest };
    const transfer = new Transfer(source, this.#target, this.#copyState, this.#options);
    if (recursive) await transfer.image('bytes' in held ? held : await this.#fetch(held), this.#target.tagOrDigest);
    const attached = await this.#attach(source, held);
    const uploadedBytes = transfer.uploadedBytes + attached.uploadedBytes;
    if (uploadedBytes + attached.copied === 0) return { outcome: 'unchanged', targetDigest: held.digest };
    return { outcome: 'copied', targetDigest: held.digest, uploadedBytes };
  }

  async #attach(source: NamedRepository, subject: Descriptor | Manifest): Promise<AttachmentCopy> {
    const attachments = new AttachmentCopy(this.#copyState, this.#options);
    if (this.#options.referrers || this.#options.digestTags) await attachments.run(source, this.#target, subject);
    return attachments;
  }
}
