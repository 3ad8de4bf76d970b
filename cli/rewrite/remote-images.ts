import pLimit from 'p-limit';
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

/** Shorter than a mirror's, as a deployment waits for the answer. */
const RETRY_OPTIONS = { retries: 2, firstWaitMs: 250, longestWaitMs: 10_000 };

export type Repositories = Pick<Registries, 'repository'>;

export interface CopySettings {
  /** Lets a copy replace other content under the target's tag. */
  readonly overwrite?: boolean;
  readonly dryRun?: boolean;
  /** Hears of each copy that was needed. */
  readonly onCopy: (source: string, target: string) => void;
}

/** Looks images up and copies them for one run: each once however it is spelt, and several at a time. */
export class RemoteImages {
  readonly #registries: Repositories;
  readonly #signal: AbortSignal;
  readonly #lookupSlots = pLimit(16);
  readonly #copySlots = pLimit(4);
  readonly #copyState = new CopyState();
  readonly #digests = new Map<string, Promise<Digest>>();
  readonly #copies = new Map<string, { digest: Digest; done: Promise<void> }>();

  constructor(registries: Repositories, signal: AbortSignal) {
    this.#registries = registries;
    this.#signal = signal;
  }

  /** Asks with HEAD, which spends no pull quota. */
  digestOf(reference: Reference): Promise<Digest> {
    const images = this.#registries.repository(reference);
    const resolve = async (): Promise<Digest> =>
      (await images.resolve(tagOrDigestOf(reference), { signal: this.#signal })).digest;
    const digest = this.#digests.get(canonicalImage(reference)) ?? this.#lookupSlots(() => this.#retry(resolve));
    this.#digests.set(canonicalImage(reference), digest);
    return digest;
  }

  /** Has `target` hold the content `digest` of `source`. If it does already, the source is not asked. */
  async copy(source: Reference, digest: Digest, target: Reference, settings: CopySettings): Promise<void> {
    const tagged = withTagOrDigest(target, target.tag ?? tagOrDigestOf(target));
    const name = formatReference(tagged);
    const copy = this.#copies.get(name) ?? { digest, done: this.#copy(source, digest, tagged, settings) };
    this.#copies.set(name, copy);
    if (copy.digest !== digest) throw new Error(`another image is also given the name ${name}`);
    await copy.done;
  }

  async #copy(source: Reference, digest: Digest, target: Reference, settings: CopySettings): Promise<void> {
    const held = await unlessMissing(this.digestOf(target));
    if (held === digest) return;
    if (held && !settings.overwrite) {
      throw new ImmutableTagError(`${formatReference(target)} holds other content (${held}), which is not overwritten`);
    }
    if (!settings.dryRun) {
      const from = { name: source, images: this.#registries.repository(source), tagOrDigest: digest };
      const to = { name: target, images: this.#registries.repository(target), tagOrDigest: tagOrDigestOf(target) };
      const existing = settings.overwrite ? 'overwrite' : 'fail';
      const options = { existing, copyState: this.#copyState, signal: this.#signal } as const;
      const { outcome, message } = await this.#copySlots(() => this.#retry(() => copyImage(from, to, options)));
      if (outcome === 'skipped') throw new Error(`it cannot be copied: ${message}`);
    }
    settings.onCopy(formatReference(source), formatReference(target));
  }

  #retry<T>(attempt: () => Promise<T>): Promise<T> {
    return retrying(attempt, { ...RETRY_OPTIONS, signal: this.#signal });
  }
}
