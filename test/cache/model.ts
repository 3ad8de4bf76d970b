/** Random histories of a store and its faults, checked against a model of what must be in it. */
import * as fc from 'fast-check';
import { expect, onTestFinished } from 'vitest';
import { EmbeddedStore } from '../../cache/store/embedded.ts';
import type { Store } from '../../cache/store/store.ts';
import { TOKEN_HEADER } from '../../lib/control/api.ts';
import { ControlClient } from '../../lib/control/client.ts';
import { digestOf } from '../../lib/oci/digest.ts';
import { startTestCache, type TestCache, TOKEN } from '../support/cache.ts';
import { flatten, HOST_PLATFORM, randomBlob, randomImage, randomIndex, type TestImage } from '../support/images.ts';
import { Puller, storedIn } from '../support/puller.ts';
import { startRegistry, type TestRegistry } from '../support/registry.ts';
import { cutRecord, faulty, readRecordParts, replaceRecord, type StoreFaults } from './faulty-store.ts';
import { contentIn } from './store-files.ts';
import { digestsOf, type StoreUnderTest } from './store-under-test.ts';

const OWNER = { username: 'owner', password: 'secret' };
const REPOSITORIES = ['a', 'b', 'private'] as const;
const LISTINGS = ['listRecords', 'listRepositories', 'listContent', 'statRecord', 'listDigests'] as const;

const steps = fc.record({
  action: fc.constantFrom(
    ...(['pull', 'pull', 'pull', 'race', 'pin', 'expire', 'collect', 'collect'] as const),
    ...(['cutRecord', 'deleteRecord', 'staleRecord', 'vanish'] as const),
  ),
  repository: fc.constantFrom(...REPOSITORIES),
  tag: fc.constantFrom('1', '2'),
  image: fc.nat(3),
  replica: fc.nat(1),
  fault: fc.oneof(
    { weight: 2, arbitrary: fc.constant({}) },
    { weight: 2, arbitrary: fc.record({ killAfter: fc.nat(7) }) },
    fc.record({ failAfter: fc.nat(7) }),
    fc.record({ omit: fc.constantFrom(...LISTINGS) }),
  ),
});
type Step = typeof steps extends fc.Arbitrary<infer Value> ? Value : never;

export function checkHistories(createStore: () => Promise<StoreUnderTest>, replicas: number, numRuns: number) {
  const live = async (history: Step[]) => {
    const cluster = await Cluster.start(await createStore(), replicas);
    for (const step of history) await cluster.perform(step);
    await cluster.finish();
  };
  return fc.assert(fc.property(fc.array(steps, { minLength: 14, maxLength: 20 }), live), {
    numRuns,
    endOnFailure: true,
  });
}

function someImages(): TestImage[] {
  const shared = randomBlob();
  const base = randomImage({ layers: [shared, 100] });
  return [base, randomIndex([base]), randomImage({ layers: [shared] }), randomIndex([HOST_PLATFORM], { docker: true })];
}

/** Replicas on one store, their upstream, and an operator that pins whatever has been stored and has not expired. */
class Cluster {
  upstream!: TestRegistry;
  store!: Store;
  caches: TestCache[] = [];
  readonly #options: StoreUnderTest;
  readonly #replicas: number;
  readonly #via = new Map<string, string>();
  readonly #client = new ControlClient({ address: '', via: this.#via, token: TOKEN });
  readonly #faults: StoreFaults = {};
  readonly #images = { public: someImages(), private: someImages() };
  /** For each needed name, the images of which it must have one. A write that was cut short allows a second. */
  readonly #model = new Map<string, TestImage[]>();
  /** A copy of each record from an earlier step. */
  readonly #backups = new Map<string, Map<string, Buffer>>();
  /** The repositories in which a fault may have made Larder forget that an image is public. */
  readonly #mayBeClosed = new Set<string>();

  static async start(options: StoreUnderTest, replicas: number) {
    const cluster = new Cluster(options, replicas);
    await cluster.#setUp();
    return cluster;
  }

  constructor(options: StoreUnderTest, replicas: number) {
    this.#options = options;
    this.#replicas = replicas;
    onTestFinished(() => this.#client.close());
  }

  /** The private repository starts public, so that an old copy of its record says that anyone may pull. */
  async #setUp() {
    this.upstream = await startRegistry();
    await this.#start();
    this.upstream.add('private:0', randomImage());
    await this.caches[0].calls.fill({ image: `${this.upstream.host}/private:0` });
    this.#backups.set('private', await readRecordParts(this.store, this.#name('private')));
    this.upstream.protect('private', { owner: 'secret' });
    await this.#restart();
  }

  async perform(step: Step) {
    const { action, repository } = step;
    const cache = this.caches[step.replica % this.#replicas];
    const name = this.#name(repository);
    if (!this.#backups.has(repository) && this.#model.has(`${repository}:1`))
      this.#backups.set(repository, await readRecordParts(this.store, name));

    if (action === 'vanish') await this.#vanish(cache);
    else if (action.endsWith('Record')) await this.#damage(step);
    else await this.#work(step);
    await this.#check();
  }

  async #work(step: Step) {
    const { action, repository, tag, fault } = step;
    // A replica that has just started has only its listings to go on.
    if ('omit' in fault) await this.#restart(() => Object.assign(this.#faults, fault));
    Object.assign(this.#faults, fault, { slowMs: action === 'race' ? 20 : 0 });
    const [first, second] = step.replica % this.#replicas === 0 ? this.caches : this.caches.toReversed();
    if (action === 'collect') await first.calls.collect({ trigger: 'demand' });
    else if (action === 'expire') await this.#expire(first, `${repository}:${tag}`);
    else if (action === 'race')
      await Promise.all([
        this.#fill(first, { ...step, tag: '1' }),
        this.#fill(second ?? first, { ...step, tag: '2', image: 3 - step.image }),
      ]);
    else await this.#fill(first, step);
    if ('omit' in fault) await first.calls.collect({ trigger: 'demand' });
    if (Object.keys(fault).length > 0) {
      for (const other of 'omit' in fault ? REPOSITORIES : [repository]) this.#mayBeClosed.add(other);
      await this.#restart();
    }
  }

  async finish() {
    await this.#restart();
    await this.upstream.stop();
    const [cache] = this.caches;
    await this.#check();
    for (const [name, images] of this.#model) {
      const [, repository, tagOrDigest] = /^(\w+).(.+)$/.exec(name)!;
      const puller = new Puller(cache, this.upstream, repository, repository === 'private' ? OWNER : undefined);
      if (!this.#mayBeClosed.has(repository))
        expect(images.map(({ digest }) => digest)).toContain(await puller.pull(tagOrDigest));
    }

    // Faults may have brought expired images back, as unowned ones. Once those are claimed, and upstream has shown that
    // none is a last copy, all that is not needed expires and nothing else may stay.
    await this.upstream.start();
    for (const repository of REPOSITORIES)
      for (const image of this.#images[repository === 'private' ? 'private' : 'public'].flatMap((each) => [
        each,
        ...flatten(each),
      ]))
        this.upstream.add(repository, image);
    await expect.poll(async () => (await cache.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
    await cache.calls.claim({});
    cache.configure({ cache: { expireAfter: '0s', supersededFor: '0s' } });
    // The other replica may be repairing a record just then.
    await expect.poll(async () => (await cache.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
    await this.#check();
    const all = [...this.#images.public, ...this.#images.private];
    const kept = await Promise.all([...this.#model.keys()].map((name) => this.#exported(cache, name)));
    const files = await contentIn(this.#options.files);
    expect(new Set(all.flatMap(digestsOf).filter((digest) => files.has(digest)))).toEqual(
      new Set(kept.flatMap((image) => digestsOf(image!))),
    );
    await this.#stop();
  }

  #name(repository: string) {
    return { registry: this.upstream.host, repository };
  }

  async #start() {
    const { openStore = (directory) => EmbeddedStore.open(directory), directory } = this.#options;
    this.store = await openStore(directory!);
    for (const self of ['a:1', 'b:1'].slice(0, this.#replicas)) {
      const cache = await startTestCache({
        managed: true,
        config: { cache: { freshFor: '0s', supersededFor: '0s' } },
        openStore: async () => faulty(this.store, this.#faults),
        peerOptions:
          this.#replicas > 1 ? { self, list: async () => [...this.#via.keys()], client: this.#client } : undefined,
      });
      this.#via.set(self, cache.host);
      this.caches.push(cache);
    }
    await this.#pin();
  }

  /** Stopping saves what is unsaved, unless the process has been killed. */
  async #stop() {
    for (const cache of this.caches.splice(0)) await cache.stop();
    for (const fault of Object.keys(this.#faults)) this.#faults[fault] = undefined;
    this.#via.clear();
    await this.store.close();
  }

  async #restart(meanwhile?: () => unknown) {
    await this.#stop();
    await meanwhile?.();
    await this.#start();
  }

  async #pin(more: string[] = []) {
    const keep = [...this.#model.keys(), ...more].map((name) => `${this.upstream.host}/${name}`);
    for (const { calls } of this.caches) await calls.needs({ keep, known: [], platforms: [] });
  }

  async #fill(cache: TestCache, { action, repository, tag, image, fault }: Step) {
    const chosen = this.#images[repository === 'private' ? 'private' : 'public'][image];
    const name = action === 'pin' ? `${repository}@${chosen.digest}` : `${repository}:${tag}`;
    this.upstream.add(action === 'pin' ? repository : name, chosen);
    const result = await cache.calls.fill({ image: `${this.upstream.host}/${name}`, refresh: true, logins: [OWNER] });
    const writesFail = 'killAfter' in fault || 'failAfter' in fault;
    if (!writesFail) expect(result).toMatchObject({ state: 'stored', stored: { digest: chosen.digest } });
    if (!writesFail) this.#model.set(name, [chosen]);
    else this.#model.get(name)?.push(chosen);
    await this.#pin();
  }

  async #expire(cache: TestCache, name: string) {
    this.#model.delete(name);
    await this.#pin();
    await cache.calls.remove({ image: `${this.upstream.host}/${name}` });
    // The removal is saved within a second, and must not overtake the next step's write on another replica.
    await cache.calls.pause({ by: 'test', forMs: 5000 }).catch(() => undefined);
    await cache.calls.pause({ by: 'test', forMs: 0 });
  }

  /** Damages a record while the replicas run, or while they are stopped. Then it collects, as the worst to follow. */
  async #damage({ action, repository, replica }: Step) {
    const name = this.#name(repository);
    const damage = (store: Store) =>
      action === 'cutRecord'
        ? cutRecord(store, name)
        : replaceRecord(store, name, action === 'staleRecord' ? this.#backups.get(repository) : undefined);
    this.#mayBeClosed.add(repository);
    if (replica === 0) await damage(this.store);
    else {
      await this.#restart(async () => {
        const { openStore = (directory) => EmbeddedStore.open(directory), directory } = this.#options;
        const store = await openStore(directory!);
        await damage(store).finally(() => store.close());
      });
    }
    await expect.poll(async () => (await this.caches[0].calls.collect({ trigger: 'demand' })).error).toBeUndefined();
  }

  async #vanish(cache: TestCache) {
    const mount = await this.#options.files.unmount();
    for (const name of this.#model.keys()) await this.#exported(cache, name);
    await cache.calls.collect({ trigger: 'demand' });
    mount();
    for (const repository of REPOSITORIES) this.#mayBeClosed.add(repository);
    await expect.poll(async () => (await cache.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
  }

  /** The image that a name has in the store, if all of its bytes can be read. */
  async #exported(cache: TestCache, name: string) {
    const [, repository, tagOrDigest] = /^(\w+).(.+)$/.exec(name)!;
    const digestAt = async (path: string) => {
      const response = await new Puller(cache, this.upstream, repository).fetch(path, {
        headers: { [TOKEN_HEADER]: TOKEN },
      });
      return digestOf(Buffer.from(await response.arrayBuffer()));
    };
    const digest = await digestAt(`manifests/${tagOrDigest}`);
    const image = this.#model.get(name)!.find((candidate) => candidate.digest === digest);
    for (const part of image ? flatten(image) : []) {
      if ((await digestAt(`manifests/${part.digest}`)) !== part.digest) return undefined;
      for (const blob of part.blobs) if ((await digestAt(`blobs/${blob.digest}`)) !== blob.digest) return undefined;
    }
    return image;
  }

  async #check() {
    for (const cache of this.caches) {
      // The operator names other replicas than before, which makes this one read the records anew.
      await cache.calls.images({ among: [String(performance.now())] });
      for (const name of this.#model.keys())
        await expect.poll(() => this.#exported(cache, name), { message: name, timeout: 15_000 }).toBeDefined();
      const stranger = new Puller(cache, this.upstream, 'private');
      const stored = Object.entries(await storedIn(cache)).filter(([name]) => name.startsWith('private'));
      for (const image of this.#images.private.filter(({ digest }) => stored.some(([, other]) => other === digest))) {
        const [part] = flatten(image);
        expect(await stranger.status(`manifests/${image.digest}`)).toBeGreaterThan(400);
        expect(await stranger.status(`blobs/${part.layers[0].digest}`)).toBeGreaterThan(400);
      }
    }
  }
}
