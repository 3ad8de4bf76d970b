import { within } from '../../lib/base/deadline.ts';
import { pause, repeat } from '../../lib/base/sleep.ts';
import type { RecordList, ReplicaState, RequestOf, ResponseOf, Shortfall, StoreStatus } from '../../lib/control/api.ts';
import { fetchPeers, NO_REPLICAS, type ReplicaSet } from '../../lib/control/replicas.ts';
import { formatRepository, parseReference } from '../../lib/oci/reference.ts';
import type { Logger } from '../../lib/process/log.ts';
import type { Tasks } from '../../lib/process/tasks.ts';
import type { GcRoots } from '../gc/roots.ts';
import type { RepositoryRecord } from '../record.ts';
import { ChangeLog } from '../records/change-log.ts';
import { encodeSnapshot } from '../records/format.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import type { StoreIdentity } from '../store/identity.ts';
import type { StoreMonitor } from '../store/monitor.ts';
import { StoreError } from '../store/store.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';
import type { ImageCopies } from './image-copies.ts';
import { OtherStore } from './other-store.ts';
import type { PeerOptions, Peers } from './peers.ts';

interface Dependencies {
  readonly options: PeerOptions;
  readonly peers: Peers;
  readonly metadata: MetadataIndex;
  readonly identity: StoreIdentity;
  readonly monitor: StoreMonitor;
  readonly barrier: WriteBarrier;
  readonly gcRoots: GcRoots;
  readonly images: ImageCopies;
  readonly tasks: Tasks;
  readonly log: Logger;
}

type Greeting = ResponseOf<'greet'>;

/** A replica with another store. */
interface Source {
  readonly store: OtherStore;
  /** Whether its last answer came, and could be used. */
  answers: boolean;
  polling?: boolean;
}

export const COPY_TIMES = {
  pollMs: 1000,
  listMs: 5000,
  /** How long an empty replica waits for word of others that might have something, while none of them answers. */
  patienceMs: 45_000,
  /** Nodes ask for the replicas every 5 seconds, so by this time all of them know of a new one. */
  discoveryMs: 6000,
};
const LIST_WITHIN_MS = 2000;
/** Ends the revisions that a replica gives out once it is leaving. Who has copied one of them has all that it holds. */
const FINAL = 'final';

/**
 * Keeps this store filled from every other store among the replicas. Each replica does so for itself, and none has a
 * say over another. A replica is ready once it has caught up, and leaves once another has caught up with it.
 */
export class Copier {
  state: ReplicaState = 'filling';
  /** The repositories whose number of copies may have changed. */
  readonly changes = new ChangeLog();
  readonly #deps: Dependencies;
  readonly #times: typeof COPY_TIMES;
  readonly #sources = new Map<string, Source>();
  /** The last greeting of each replica that has not gone, and since when it has had that state. */
  readonly #known = new Map<string, Greeting & { readonly since: number }>();
  /** The replicas that have copied all that this one held when it began to leave. */
  readonly #successors = new Set<string>();
  /** What the operator has read for replicas that cannot list their records. */
  readonly #offers = new Map<string, RecordList>();
  #listedAt = Number.NEGATIVE_INFINITY;
  /** When a store that has yet to be copied last answered. */
  #heardAt = performance.now();
  #startedEmpty = true;
  #wasReady = false;
  #inheritedAt: string | undefined;
  #shortfall: Shortfall | undefined;

  constructor(deps: Dependencies) {
    this.#deps = deps;
    this.#times = { ...COPY_TIMES, ...deps.options.times };
  }

  /** What the other replicas need to know of this one. */
  get greeting(): Pick<Greeting, 'state' | 'sharedStore' | 'node' | 'shortfall'> {
    const { options, peers, identity } = this.#deps;
    return {
      state: this.state,
      sharedStore: peers.shared ? (identity.marker?.id ?? '') : undefined,
      node: options.node,
      shortfall: this.#shortfall,
    };
  }

  /** Why this replica is not ready. */
  get fault(): string | undefined {
    if (this.state === 'leaving') return 'stopping';
    if (this.state === 'ready')
      return this.#serving.includes(this.#deps.options.self) ? undefined : this.#shortfall?.message;
    const backlog = this.#sources.values().reduce((sum, { store }) => sum + store.backlog, 0);
    return backlog > 0 ? `${backlog} images are yet to be copied` : 'waiting for the records of the other replicas';
  }

  /** The replicas that nodes should use. */
  get members(): ReplicaSet {
    const { options } = this.#deps;
    const addresses = this.#serving;
    // The Service outlives the address of a volume's only pod.
    if (options.store === 'volume' && addresses.length === 1) return NO_REPLICAS;
    return { addresses, oneOwner: options.store === 'ephemeral' };
  }

  /** What this replica adds to the status of its store. A store is as old as the oldest that it has copied. */
  get storeStatus(): Pick<StoreStatus, 'ephemeral' | 'createdAt' | 'stalledCopies'> {
    const { options, identity } = this.#deps;
    return {
      ephemeral: options.store === 'ephemeral',
      createdAt: this.#inheritedAt ?? identity.marker?.createdAt,
      stalledCopies: [...this.#known].flatMap(([address, { node = address, shortfall }]) =>
        shortfall ? { node, message: shortfall.message } : [],
      ),
    };
  }

  async start(): Promise<void> {
    const { metadata, tasks, log } = this.#deps;
    this.#startedEmpty = metadata.usedBytes === 0;
    const step = (): Promise<void> => this.#step().catch((err: unknown) => log.warn({ err }, 'cannot copy'));
    await step();
    void tasks.run((signal) => repeat(() => this.#times.pollMs, signal, step));
  }

  /** The number of nodes that have a store with the whole image, this one included. */
  copiesOf(record: RepositoryRecord, tagOrDigest: string): number {
    const { node, self } = this.#deps.options;
    const others = [...this.#sources].filter(
      ([address, { answers, store }]) =>
        answers && this.#known.get(address)?.state !== 'leaving' && store.has(record, tagOrDigest),
    );
    return new Set([node ?? self, ...others.map(([address]) => this.#known.get(address)?.node ?? address)]).size;
  }

  /** Answers another replica's request for the records. */
  records({ from, since, copied }: RequestOf<'records'>): RecordList {
    const { metadata, gcRoots } = this.#deps;
    if (!metadata.loaded) throw new StoreError('StoreUnavailable', 'the records have not been read yet');
    if (copied?.endsWith(FINAL)) this.#successors.add(from);
    // The time of a pull is no change, and is passed on once it has been written.
    const logs = [metadata.changes, metadata.written];
    const [changed, written] = logs.map((changeLog, index) => changeLog.since(since?.split(' ')[index]));
    const complete = !changed || !written;
    const names = complete ? metadata.all().map(formatRepository) : new Set([...changed, ...written]);
    return {
      complete,
      revision: [...logs.map(({ revision }) => revision), this.state === 'leaving' ? FINAL : ''].join(' '),
      records: Array.from(names, (name) => ({
        snapshot: encodeSnapshot(metadata.snapshotOf(parseReference(name))).toString(),
      })),
      keep: complete && gcRoots.needed ? [...gcRoots.needed] : undefined,
      createdAt: this.storeStatus.createdAt,
    };
  }

  offer({ of, records }: RequestOf<'offer'>): void {
    if (this.#sources.has(of)) this.#offers.set(of, { records, complete: true, revision: 'offered' });
  }

  /**
   * Settles when a store that goes with its pod may go: another replica has all of it and is known to the nodes. It
   * also settles once this replica is no longer listed, since none can then find it. That is so after an uninstall.
   */
  async handOver(signal?: AbortSignal): Promise<void> {
    const { options, peers, metadata, log } = this.#deps;
    if (options.store !== 'ephemeral') return;
    this.state = 'leaving';
    const isSettled = (address: string): boolean => {
      const { state, since = 0 } = this.#known.get(address) ?? {};
      return state === 'ready' && (!this.#wasReady || performance.now() - since >= this.#times.discoveryMs);
    };
    const mayGo = (): boolean =>
      metadata.usedBytes === 0 || peers.isListed === false || this.#successors.values().some(isSettled);
    if (!mayGo()) log.info('waiting until another replica has copied the store');
    while (!mayGo() && (await pause(this.#times.pollMs / 4, signal)));
  }

  /** The replicas that are ready, or else those that wait for a successor. Of these, a store that falls behind stands aside. */
  get #serving(): string[] {
    const { peers, options } = this.#deps;
    const all = peers.addresses.flatMap((address) => {
      const greeting = address === options.self ? this.greeting : this.#known.get(address);
      const state = greeting?.state ?? (peers.shared ? 'ready' : 'filling');
      // Nothing stands aside for a replica that is silent.
      const isSilent = this.#shortfall && this.#sources.get(address)?.answers === false;
      return isSilent ? [] : { address, state, lacks: greeting?.shortfall?.images ?? -1 };
    });
    const { ready, leaving = [] } = Object.groupBy(all, ({ state }) => state);
    const least = Math.min(...(ready ?? leaving).map(({ lacks }) => lacks));
    return (ready ?? leaving).filter(({ lacks }) => lacks === least).map(({ address }) => address);
  }

  /** A store that has refused a write stays behind until it takes writes again and has copied what it missed. */
  #findShortfall(): Shortfall | undefined {
    const { options, monitor, barrier } = this.#deps;
    if (options.store !== 'ephemeral') return undefined;
    if (monitor.failure) return { message: monitor.failure.message, images: Number.MAX_SAFE_INTEGER };
    const stores = Array.from(this.#sources.values(), ({ store }) => store);
    const refusal = barrier.failure?.reason === 'StoreUnavailable' ? undefined : barrier.failure;
    const { message } = refusal ?? (stores.some(({ backlog }) => backlog > 0) ? this.#shortfall : undefined) ?? {};
    return message === undefined ? undefined : { message, images: Math.max(0, ...stores.map(({ failed }) => failed)) };
  }

  async #step(): Promise<void> {
    this.#shortfall = this.#findShortfall();
    const { peers, metadata } = this.#deps;
    // Replicas that only share a store greet each other anyway, as they follow each other's writes.
    if (!peers.shared || this.state !== 'ready' || this.#sources.size > 0) {
      if (this.state === 'filling' || performance.now() - this.#listedAt >= this.#times.listMs) {
        this.#listedAt = performance.now();
        await within(LIST_WITHIN_MS, Promise.allSettled([peers.list()]), undefined);
      }
      await peers.greet();
    }
    const { answers } = peers;
    const present = new Set(answers.map(({ address }) => address));
    for (const address of this.#known.keys()) if (!present.has(address)) this.#forget(address);
    for (const { address, response } of answers) {
      if (response) await this.#meet(address, response);
      const source = this.#sources.get(address);
      if (source && !response) this.#setAnswers(source, false);
      else if (source && metadata.loaded && !source.polling) void this.#deps.tasks.run(this.#poll(address, source));
    }
    this.#checkFilled();
  }

  async #meet(address: string, greeting: Greeting): Promise<void> {
    const { options } = this.#deps;
    const { changes } = this;
    const before = this.#known.get(address);
    const isSame = before !== undefined && before.state === greeting.state;
    const source = this.#sources.get(address);
    const isOther = isSame && !greeting.state ? source !== undefined : await this.#hasOtherStore(address, greeting);
    if (!isOther || !isSame) for (const repository of source?.store.repositories ?? []) changes.add(repository);
    if (!isOther) this.#forget(address);
    this.#known.set(address, { ...greeting, since: isSame ? before.since : performance.now() });
    if (!isOther || source) return;
    const open = options.client.storeAt.bind(options.client, address);
    this.#sources.set(address, { store: new OtherStore({ ...this.#deps, changes, open }), answers: true });
  }

  async #hasOtherStore(address: string, { state, sharedStore }: Greeting): Promise<boolean> {
    const { peers, identity, options } = this.#deps;
    // A replica that tells no state shows that it shares its store by naming its peers.
    if (!state) {
      const { addresses } = await fetchPeers(options.client.connection(address), AbortSignal.timeout(LIST_WITHIN_MS));
      return addresses.length === 0;
    }
    if (!peers.shared || sharedStore === undefined) return true;
    return !!sharedStore && !!identity.marker && sharedStore !== identity.marker.id;
  }

  #poll(address: string, source: Source): (signal: AbortSignal) => Promise<void> {
    const { options, log } = this.#deps;
    const { store } = source;
    source.polling = true;
    return async (signal) => {
      try {
        const request = { from: options.self, since: store.revision, copied: store.copied };
        const list = this.#known.get(address)?.state
          ? await options.client.callReplica(address, 'records', request, signal)
          : this.#takeOffer(address, store);
        if (list && this.#sources.get(address) === source) store.update(list);
        if (list?.createdAt && list.createdAt < (this.storeStatus.createdAt ?? '')) this.#inheritedAt = list.createdAt;
        this.#setAnswers(source, true);
        if (store.copied === undefined) this.#heardAt = performance.now();
        this.#checkFilled();
      } catch (err) {
        if (source.answers && !signal.aborted) log.warn({ replica: address, err }, "cannot read a replica's records");
        this.#setAnswers(source, false);
      }
      source.polling = false;
    };
  }

  /** Between two offers, nothing is known to have changed. */
  #takeOffer(address: string, { revision }: OtherStore): RecordList | undefined {
    const offer = this.#offers.get(address);
    this.#offers.delete(address);
    return offer ?? (revision === undefined ? undefined : { records: [], complete: false, revision });
  }

  #setAnswers(source: Source, answers: boolean): void {
    if (source.answers !== answers) for (const repository of source.store.repositories) this.changes.add(repository);
    source.answers = answers;
  }

  #forget(address: string): void {
    const source = this.#sources.get(address);
    if (source) this.#setAnswers(source, false);
    source?.store.close();
    for (const each of [this.#sources, this.#known, this.#offers, this.#successors]) each.delete(address);
  }

  /** It waits for no replica to be ready, so replicas that start together cannot hold each other up. */
  #checkFilled(): void {
    const { options, peers, log } = this.#deps;
    if (this.state !== 'filling') return;
    const answering = [...this.#sources].filter(([, { answers }]) => answers);
    if (answering.some(([, { store }]) => store.copied === undefined)) return;
    const hasAll = answering.some(([address]) => (this.#known.get(address)?.state ?? 'ready') === 'ready');
    // A listing without this replica is out of date, and may lack others.
    const askedAll = peers.isListed && answering.length === peers.answers.length;
    const hasSomething = options.store !== 'ephemeral' || !this.#startedEmpty;
    if (!(hasAll || askedAll || hasSomething || performance.now() - this.#heardAt >= this.#times.patienceMs)) return;
    this.state = 'ready';
    this.#wasReady = true;
    if (answering.length > 0) log.info({ from: answering.map(([address]) => address) }, 'the store is filled');
  }
}
