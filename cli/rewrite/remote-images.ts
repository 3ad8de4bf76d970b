import pLimit from 'p-limit';
import { messageOf } from '../../lib/base/message.ts';
import { attachmentsFor } from '../../lib/oci/copy/attachments.ts';
import { copyImage, ImmutableTagError } from '../../lib/oci/copy/copy.ts';
import { retrying } from '../../lib/oci/copy/retry.ts';
import { CopyState } from '../../lib/oci/copy/state.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { unlessMissing } from '../../lib/oci/errors.ts';
import {
  canonicalImage,
  formatReference,
  type Reference,
  tagOrDigestOf,
  withTagOrDigest,
} from '../../lib/oci/reference.ts';
import type { Registries } from '../registry-options.ts';

/** The retry settings. There are fewer and shorter retries than in mirroring, because a deployment is waiting. */
const RETRY_OPTIONS = { retries: 2, firstWaitMs: 250, longestWaitMs: 10_000 };

export type Repositories = Pick<Registries, 'repository'>;

export interface CopySettings {
  /** Lets a copy replace other content under the target's tag. */
  readonly overwrite?: boolean;
  readonly dryRun?: boolean;
  /** With this, signatures come along unless it says otherwise, and so do foreign layers that the source has. */
  readonly attachments?: Parameters<typeof attachmentsFor>[0];
  readonly warn?: (message: string) => void;
  /** Called after each copy, but not for a target that was up to date. */
  readonly onCopy: (source: string, target: string) => void;
}

/** Resolves and copies images for one run, several at a time. Each image is handled once, however it is written. */
export class RemoteImages {
  readonly #registries: Repositories;
  readonly #signal: AbortSignal;
  readonly #lookupSlots = pLimit(16);
  readonly #copySlots = pLimit(12);
  readonly #copyState = new CopyState();
  readonly #digests = new Map<string, Promise<Digest>>();
  readonly #copies = new Map<string, Promise<void>>();
  readonly #names = new Map<string, Digest>();

  constructor(registries: Repositories, signal: AbortSignal) {
    this.#registries = registries;
    this.#signal = signal;
  }

  /**
   * Resolves an image with HEAD requests, which do not count against a pull quota. A registry can announce a digest
   * that it does not have, so a source's is confirmed.
   */
  digestOf(reference: Reference, mayBeMissing = false): Promise<Digest> {
    const images = this.#registries.repository(reference);
    const [name, signal] = [tagOrDigestOf(reference), this.#signal];
    const resolve = async (): Promise<Digest> => {
      const { digest } = await images.resolve(name, { signal, mayBeMissing });
      if (mayBeMissing || digest === name) return digest;
      const confirming = images.resolve(digest, { signal, mayBeMissing: true });
      return (await confirming.catch(() => images.manifest(name, { signal }))).digest;
    };
    const digest = this.#digests.get(canonicalImage(reference)) ?? this.#lookupSlots(() => this.#retry(resolve));
    this.#digests.set(canonicalImage(reference), digest);
    return digest;
  }

  /** Copies `digest` from `source` to `target`. If the target has it, only attachments are copied. */
  async copy(source: Reference, digest: Digest, target: Reference, settings: CopySettings): Promise<void> {
    const name = this.reserve(target, digest);
    const done = this.#copies.get(name) ?? this.#copy(source, digest, taggedName(target), settings);
    this.#copies.set(name, done);
    await done;
  }

  /** Takes a name for an image, and throws if another image has it. Doing this for all images first keeps a clash from any write. */
  reserve(target: Reference, digest: Digest): string {
    const name = formatReference(taggedName(target));
    if ((this.#names.get(name) ?? digest) !== digest) throw new Error(`another image is also given the name ${name}`);
    this.#names.set(name, digest);
    return name;
  }

  async #copy(source: Reference, digest: Digest, target: Reference, settings: CopySettings): Promise<void> {
    const current = await unlessMissing(this.digestOf(target, true));
    if (current === digest && !(await this.#mayHaveAttachments(source, digest, settings))) return;
    if (current && current !== digest && !settings.overwrite) {
      throw new ImmutableTagError(
        `${formatReference(target)} holds other content (${current}), which is not overwritten`,
      );
    }
    if (!settings.dryRun) {
      const from = { name: source, images: this.#registries.repository(source), tagOrDigest: digest };
      const to = { name: target, images: this.#registries.repository(target), tagOrDigest: tagOrDigestOf(target) };
      const existing = settings.overwrite ? 'overwrite' : 'fail';
      const attached = settings.attachments && { ...attachmentsFor(settings.attachments), heldForeign: true };
      const options = {
        ...attached,
        existing,
        warn: settings.warn,
        copyState: this.#copyState,
        signal: this.#signal,
      } as const;
      const { outcome, message } = await this.#copySlots(() => this.#retry(() => copyImage(from, to, options)));
      if (outcome === 'skipped') throw new Error(`it cannot be copied: ${message}`);
      if (outcome === 'unchanged') return;
    }
    settings.onCopy(formatReference(source), formatReference(target));
  }

  /** An image that is already at its target must stay deployable when its source has gone. */
  async #mayHaveAttachments(source: Reference, digest: Digest, { attachments, warn }: CopySettings): Promise<boolean> {
    if (!attachments || (attachments.referrers === false && attachments.digestTags === false)) return false;
    try {
      await this.digestOf(withTagOrDigest(source, digest));
      return true;
    } catch (error) {
      this.#signal.throwIfAborted();
      warn?.(`cannot look for new signatures of ${formatReference(source)}: ${messageOf(error)}`);
      return false;
    }
  }

  #retry<T>(attempt: () => Promise<T>): Promise<T> {
    return retrying(attempt, { ...RETRY_OPTIONS, signal: this.#signal });
  }
}

function taggedName(target: Reference): Reference {
  return withTagOrDigest(target, target.tag ?? tagOrDigestOf(target));
}
