import { type CachedImage, CachedImages } from '../../crds/cachedimage.ts';
import type { Kind } from '../../crds/definition.ts';
import { MANAGED_BY, objectName } from '../../crds/names.ts';
import { Repositories, type Repository } from '../../crds/repository.ts';
import type { KubeClient } from '../../lib/kube/client.ts';
import { tolerating } from '../../lib/kube/errors.ts';
import type { KubeObject, Resource } from '../../lib/kube/objects.ts';
import { canonicalImage, formatRepository, type Reference, tryParseReference } from '../../lib/oci/reference.ts';
import type { KuikImage, KuikRepository } from './kuik-resources.ts';
import type { Change, Result } from './steps.ts';

const UNCHANGED: Result = { outcome: 'unchanged' };

/** Copies the settings of kuik's objects to Larder's. A field that is already set on Larder's object is kept. */
export class Objects {
  readonly #client: KubeClient;
  readonly #change: Change;
  readonly #signal: AbortSignal;
  #images = new Map<string, CachedImage>();
  #repositories = new Map<string, Repository>();

  static async read(client: KubeClient, change: Change, signal: AbortSignal): Promise<Objects> {
    const objects = new Objects(client, change, signal);
    const images = await client.list(CachedImages, {}, signal);
    const repositories = await client.list(Repositories, {}, signal);
    objects.#images = indexed(images, ({ spec }) => spec.sourceImage, canonicalImage);
    objects.#repositories = indexed(repositories, ({ spec }) => spec.name, formatRepository);
    return objects;
  }

  private constructor(client: KubeClient, change: Change, signal: AbortSignal) {
    this.#client = client;
    this.#change = change;
    this.#signal = signal;
  }

  /**
   * Migrates one CachedImage. kuik's `expiresAt` is not copied, because the operator would treat it as set by a user
   * and never clear it.
   */
  async migrateImage(image: string, { spec: { sourceImage, retain } }: KuikImage): Promise<Result> {
    const existing = this.#images.get(image);
    if (existing && (existing.spec.retain || !retain)) return UNCHANGED;
    const settings = retain ? { retain } : {};
    const wanted = { metadata: existing?.metadata ?? generated(image), spec: { sourceImage, ...settings } };
    checkSpec(CachedImages, wanted.spec);
    return this.#change(retain ? 'retained' : 'expires when unused', () => this.#save(CachedImages, wanted, settings));
  }

  /** Migrates one Repository. One with no settings is skipped, because the operator generates those itself. */
  async migrateRepository(name: string, { spec }: KuikRepository, withSecrets: boolean): Promise<Result> {
    const existing = this.#repositories.get(name);
    const { pullSecretNames, pullSecretsNamespace, updateInterval, updateFilters } = spec;
    const settings = {
      ...(withSecrets && !existing?.spec.pullSecretNames && { pullSecretNames, pullSecretsNamespace }),
      ...(updateInterval && !existing?.spec.updateInterval && { updateInterval }),
      ...(updateFilters?.length && !existing?.spec.updateFilters && { updateFilters }),
    };
    if (Object.keys(settings).length === 0) return UNCHANGED;
    const wanted = { metadata: existing?.metadata ?? generated(name), spec: { name, ...settings } };
    checkSpec(Repositories, wanted.spec);
    return this.#change(Object.keys(settings).join(', '), () => this.#save(Repositories, wanted, settings));
  }

  /**
   * Creates the object, or patches it if it exists. The operator may have created or deleted it since it was listed.
   */
  async #save<Saved extends KubeObject>(kind: Resource<Saved>, wanted: Saved, settings: object): Promise<void> {
    const { name, labels } = wanted.metadata;
    const object = { ...wanted, metadata: { name, labels } };
    if (await tolerating([409], this.#client.create(kind, object, this.#signal))) return;
    await this.#client.patch(kind, { name }, { type: 'merge', body: { spec: settings } }, this.#signal);
  }
}

/** Validates a spec locally, so that a dry run reports what the API server would reject. */
function checkSpec(kind: Pick<Kind, 'problems'>, spec: unknown): void {
  const problems = kind.problems(spec);
  if (problems.length > 0) throw new Error(problems.join('; '));
}

function generated(text: string): KubeObject['metadata'] {
  return { name: objectName(text), labels: MANAGED_BY };
}

function indexed<T>(objects: T[], textOf: (object: T) => string, key: (name: Reference) => string): Map<string, T> {
  return new Map(
    objects.flatMap((object) => {
      const reference = tryParseReference(textOf(object));
      return reference ? [[key(reference), object]] : [];
    }),
  );
}
