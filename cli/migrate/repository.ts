import { mapBounded } from '../../lib/base/concurrency.ts';
import { messageOf } from '../../lib/base/message.ts';
import type { CheckResult, StoredImage } from '../../lib/control/api.ts';
import { copyImage } from '../../lib/oci/copy/copy.ts';
import type { CopyState } from '../../lib/oci/copy/state.ts';
import { failedWith, unlessMissing } from '../../lib/oci/errors.ts';
import { matchesName } from '../../lib/oci/name-pattern.ts';
import { canonicalImage, formatRepository, type RepositoryName, withTagOrDigest } from '../../lib/oci/reference.ts';
import type { ClusterCache } from '../cluster/cache.ts';
import { type Access, decideAccess } from './access.ts';
import type { KuikRegistry } from './kuik-registry.ts';
import type { Credentials, KuikImage, KuikResources } from './kuik-resources.ts';
import type { Objects } from './objects.ts';
import type { Change, Result, Step } from './steps.ts';

/** The clients and state that the migrations of all repositories share. */
export interface Migration {
  readonly cache: ClusterCache;
  readonly registry: KuikRegistry;
  readonly kuik: KuikResources;
  readonly objects: Objects;
  /** What the cache held at the start, by repository. */
  readonly stored: ReadonlyMap<string, readonly StoredImage[]>;
  readonly publicPatterns: readonly string[];
  readonly copyState: CopyState;
  readonly change: Change;
  readonly signal: AbortSignal;
  readonly report: (step: Step) => void;
}

/** A tag in kuik's registry. */
interface Tag {
  readonly tag: string;
  readonly image: string;
  readonly upstream: CheckResult;
}

const CHECKS_AT_ONCE = 4;

/** Migrates one repository. A step that fails does not stop the others. */
export class RepositoryMigration {
  readonly #run: Migration;
  readonly #name: RepositoryName;
  readonly #key: string;
  /** kuik's CachedImages by canonical image name. When several name the same image, a retained one is preferred. */
  readonly #kuikImages: ReadonlyMap<string, KuikImage>;
  readonly #stored: readonly StoredImage[];

  constructor(run: Migration, name: RepositoryName) {
    this.#run = run;
    this.#name = name;
    this.#key = formatRepository(name);
    this.#stored = run.stored.get(this.#key) ?? [];
    const images = (run.kuik.images.get(this.#key) ?? []).toSorted(
      (a, b) => Number(!!a.spec.retain) - Number(!!b.spec.retain),
    );
    this.#kuikImages = new Map(images.map((image) => [canonicalImage(image.reference), image]));
  }

  /**
   * Runs the migration. CachedImages are created last, or the operator would download from upstream what kuik already
   * has.
   */
  async run(): Promise<void> {
    const { kuik, objects, signal } = this.#run;
    const credentials = await kuik.credentialsFor(this.#name, signal);
    const repository = kuik.repositories.get(this.#key);
    if (repository)
      await this.#step('Repository', this.#key, () =>
        objects.migrateRepository(this.#key, repository, credentials.inRepository),
      );

    const tags = await this.#tags(credentials);
    const access = this.#decideAccess(tags, credentials);
    if (tags.length > 0) await this.#step('access', this.#key, () => this.#applyAccess(tags, access));
    for (const tag of tags) await this.#step('image', tag.image, () => this.#migrateTag(tag, credentials, access));
    for (const [image, object] of this.#kuikImages) {
      if (!tags.some((tag) => tag.image === image))
        this.#run.report({ kind: 'image', name: image, outcome: 'skipped', message: "kuik's registry lacks it" });
      await this.#step('CachedImage', image, () => objects.migrateImage(image, object));
    }
  }

  async #step(kind: Step['kind'], name: string, work: () => Promise<Result>): Promise<void> {
    const result = await work().catch((error: unknown): Result => ({ outcome: 'failed', message: messageOf(error) }));
    this.#run.signal.throwIfAborted();
    this.#run.report({ kind, name, ...result });
  }

  /**
   * Lists kuik's tags and checks each upstream. The check also records a grant for each credential that upstream
   * accepts, so that its owner can pull the copied image.
   */
  async #tags({ credentials }: Credentials): Promise<Tag[]> {
    const { registry, cache, signal } = this.#run;
    const { images } = registry.repository(this.#name);
    const tags = new Set((await unlessMissing(images.tags({ signal }))) ?? []);
    // On S3, Distribution's tag list can omit a tag that is a prefix of another.
    for (const { reference } of this.#run.kuik.images.get(this.#key) ?? []) {
      const { tag = 'latest' } = reference;
      if (!tags.has(tag) && (await unlessMissing(images.resolve(tag, { signal })))) tags.add(tag);
    }
    return mapBounded([...tags].sort(), CHECKS_AT_ONCE, async (tag) => {
      const image = canonicalImage(withTagOrDigest(this.#name, tag));
      return { tag, image, upstream: await cache.control.call('check', { image, logins: credentials }, signal) };
    });
  }

  #decideAccess(tags: readonly Tag[], { anonymous }: Credentials): Access {
    const visibility = this.#stored.some((image) => image.private) ? 'private' : 'public';
    return decideAccess({
      name: this.#name,
      checks: tags.map(({ upstream }) => upstream),
      anonymous,
      named: this.#run.publicPatterns.some((pattern) => matchesName(pattern, this.#name)),
      stored: this.#stored.length > 0 ? visibility : undefined,
    });
  }

  /** Opens what an earlier run has copied. Each of the other tags is opened once it has been copied. */
  async #applyAccess(tags: readonly Tag[], access: Access): Promise<Result> {
    const { registry, change, signal } = this.#run;
    const heldAs = ({ image }: Tag): StoredImage | undefined => this.#stored.find((stored) => stored.image === image);
    const isDone = access === 'publish' && tags.every((tag) => heldAs(tag)?.private === false);
    if (access === 'upstream' || isDone) return { outcome: 'unchanged' };
    if (access === 'publish') {
      return change('open to every pod', async () => {
        for (const { tag } of tags.filter(heldAs))
          await this.#publish((await registry.repository(this.#name).images.resolve(tag, { signal })).digest, access);
      });
    }
    const [reason] = tags.flatMap(({ upstream }) => ('failure' in upstream ? [upstream.failure.reason] : []));
    return {
      outcome: 'skipped',
      message: `it may be private, and only pods that upstream has approved can pull it (now: ${reason}); --public ${this.#key} opens it to all`,
    };
  }

  /** An image is named by its digest, since the cache may hold a private one under the same tag. */
  async #publish(digest: string, access: Access): Promise<void> {
    const request = { image: `${this.#key}@${digest}`, ifPublic: access !== 'publish' };
    await this.#run.cache.control.call('publish', request, this.#run.signal);
  }

  async #migrateTag(tag: Tag, credentials: Credentials, access: Access): Promise<Result> {
    const { image, upstream } = tag;
    if (this.#stored.some((stored) => stored.image === image)) return { outcome: 'unchanged' };
    const message =
      'failure' in upstream ? `upstream does not serve it (${upstream.failure.reason})` : 'upstream has it too';
    try {
      return await this.#run.change(message, () => this.#copy(tag, credentials, access));
    } catch (error) {
      if ('failure' in upstream || !failedWith(error, 'NotFound')) throw error;
      return { outcome: 'skipped', message: "kuik's copy is incomplete, and upstream has the image" };
    }
  }

  async #copy({ tag: tagOrDigest, image, upstream }: Tag, { credentials }: Credentials, access: Access): Promise<void> {
    const { registry, cache, copyState, signal } = this.#run;
    const { outcome, message, targetDigest } = await copyImage(
      { ...registry.repository(this.#name), tagOrDigest },
      { ...cache.store.repository(this.#name), tagOrDigest },
      { copyState, signal, recursive: true },
    );
    if (outcome === 'skipped') throw new Error(message);
    if (targetDigest) await this.#publish(targetDigest, access);

    // kuik drops platforms from an index, which changes its digest. If the tag has not moved upstream, the original
    // index is fetched now, which is cheap as its layers are stored. If that fails, kuik's index is served until a pull
    // fetches the original.
    const original = `sha256:${this.#kuikImages.get(image)?.status?.digest}`;
    if ('digest' in upstream && upstream.digest === original && targetDigest !== original)
      await cache.control.call('fill', { image, logins: credentials, refresh: true }, signal);
  }
}
