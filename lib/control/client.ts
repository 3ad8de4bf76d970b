import { cachePath } from '../oci/cache-name.ts';
import { RegistryClient } from '../oci/client.ts';
import { asRegistryError } from '../oci/errors.ts';
import type { Connection } from '../oci/http/connection.ts';
import { parseReference, type RepositoryName } from '../oci/reference.ts';
import type { RemoteRepository } from '../oci/remote.ts';
import { RequestHeader } from '../oci/server/pull.ts';
import {
  type CacheControl,
  type CallName,
  type Collection,
  type ImageList,
  type RequestOf,
  type ResponseOf,
  TOKEN_HEADER,
} from './api.ts';
import { mergeStatuses, mergeVerifications } from './merge.ts';
import { cacheSettings, fetchPeers, NO_REPLICAS, type ReplicaSet, rankReplicas } from './replicas.ts';

export interface ControlOptions {
  /** Host and port of the cache's Service, or of one replica. */
  readonly address: string;
  /** The CA to trust. Without one, the client speaks HTTP. A function is asked at each call, so that it can follow rotation. */
  readonly ca?: string | (() => string);
  /** A function gives the tokens to try in turn, so that calls go on while a new token reaches the replicas. */
  readonly token: string | (() => readonly string[]);
  /** Given, these are all the replicas, and the cache is not asked for its peers. */
  readonly replicas?: ReplicaSet;
  /** Where to dial a replica that is reached through a tunnel. Its own address still decides what it owns. */
  readonly via?: ReadonlyMap<string, string>;
}

const MAX_RESPONSE_BYTES = 256 * 1024 * 1024;
const PEERS_DEADLINE_MS = 5000;
const STALL_MS = 60_000;
const DEADLINES_MS: Record<CallName, number> = {
  fill: 45_000,
  salvage: 45_000,
  check: 45_000,
  access: 45_000,
  images: 15_000,
  remove: 15_000,
  publish: 15_000,
  claim: 10 * 60_000,
  needs: 15_000,
  verify: 15_000,
  records: 30_000,
  offer: 15_000,
  status: 5000,
  pause: 5000,
  greet: 5000,
  collect: 24 * 3_600_000,
};

/** Sends each call to the replica that owns its repository, or to all of them. */
export class ControlClient implements CacheControl {
  readonly #options: ControlOptions;
  readonly #client: RegistryClient;
  /** Sends the control token with every request. */
  readonly #storeClient: RegistryClient;
  #ca: string | undefined;
  #peers = NO_REPLICAS;

  constructor(options: ControlOptions) {
    this.#options = options;
    this.#client = new RegistryClient(() => ({
      ...cacheSettings(this.#ca),
      timeoutMs: DEADLINES_MS.collect,
      stallMs: STALL_MS,
      headers: { [RequestHeader.uncounted]: 'true' },
    }));
    const tokens = (): readonly string[] => this.#tokens;
    const headers = {
      get [TOKEN_HEADER](): string {
        return tokens()[0] ?? '';
      },
    };
    this.#storeClient = new RegistryClient(() => ({ ...cacheSettings(this.#ca), headers }));
  }

  async call<Name extends CallName>(
    name: Name,
    request: RequestOf<Name>,
    signal?: AbortSignal,
  ): Promise<ResponseOf<Name>> {
    const replicas = await this.#replicas();
    const { addresses, oneOwner } = replicas;
    const ownStores = oneOwner && addresses.length > 1;
    if (name === 'images')
      return (await this.#images(replicas, (request as RequestOf<'images'>).since, signal)) as ResponseOf<Name>;
    if (name === 'status') {
      const answers = await this.#askAll(addresses, 'status', () => ({}), signal);
      const [first, ...others] = answers;
      const silentStores = addresses.filter((each) => ownStores && !answers.some(({ address }) => address === each));
      return {
        ...mergeStatuses(first.answer, ...others.map(({ answer }) => answer)),
        silentStores,
      } as ResponseOf<Name>;
    }
    if (name === 'needs' || name === 'claim' || (name === 'remove' && ownStores))
      return (await this.#askAll(addresses, name, () => request, signal))[0].answer;
    if (name === 'collect' && ownStores)
      return (await this.#collect(addresses, request as RequestOf<'collect'>, signal)) as ResponseOf<Name>;
    if (name === 'verify' && ownStores) {
      // A store that gives no answer fails the call, or it would pass for a sound one.
      const verify = (address: string): Promise<ResponseOf<'verify'>> =>
        this.callReplica(address, 'verify', request as RequestOf<'verify'>, signal);
      return { verification: mergeVerifications(await Promise.all(addresses.map(verify))) } as ResponseOf<Name>;
    }
    return this.#askOwner(replicas, name, request, signal);
  }

  async #askOwner<Name extends CallName>(
    replicas: ReplicaSet,
    name: Name,
    request: RequestOf<Name>,
    signal?: AbortSignal,
  ): Promise<ResponseOf<Name>> {
    const subject = subjectOf(request);
    let failure: unknown;
    for (const replica of subject ? rankReplicas(replicas, subject) : replicas.addresses) {
      try {
        return await this.callReplica(replica, name, request, signal);
      } catch (error) {
        // The next replica is tried only when this one gave no answer at all.
        if (asRegistryError(error).status !== undefined || signal?.aborted) throw error;
        failure = error;
      }
    }
    throw failure;
  }

  async callReplica<Name extends CallName>(
    address: string,
    name: Name,
    request: RequestOf<Name>,
    signal?: AbortSignal,
  ): Promise<ResponseOf<Name>> {
    const deadline = AbortSignal.timeout(DEADLINES_MS[name]);
    let refusal: unknown = new Error('there is no control token yet');
    for (const candidate of this.#tokens) {
      try {
        const response = await this.connection(address).expect(
          `/control/${name}`,
          {
            method: 'POST',
            headers: { 'content-type': 'application/json', [TOKEN_HEADER]: candidate },
            body: JSON.stringify(request),
            signal: signal ? AbortSignal.any([signal, deadline]) : deadline,
          },
          { credential: undefined, scopes: [] },
        );
        return (await response.json(MAX_RESPONSE_BYTES)) as ResponseOf<Name>;
      } catch (error) {
        if (asRegistryError(error).status !== 403) throw error;
        refusal = error;
      }
    }
    throw refusal;
  }

  /** The connection to one replica. It sends the control token with calls only. */
  connection(address: string): Connection {
    this.#followCa();
    return this.#client.connection(this.#options.via?.get(address) ?? address);
  }

  /** A repository in one replica's store. Reading it asks no upstream, and needs no grant. */
  storeAt(address: string, name: RepositoryName): RemoteRepository {
    this.#followCa();
    const registry = this.#options.via?.get(address) ?? address;
    return this.#storeClient.repository({ registry, repository: cachePath(name) });
  }

  close(): void {
    this.#client.close();
    this.#storeClient.close();
  }

  get #tokens(): readonly string[] {
    const { token } = this.#options;
    return typeof token === 'string' ? [token] : token();
  }

  #followCa(): void {
    const { ca } = this.#options;
    const current = typeof ca === 'function' ? ca() : ca;
    if (current !== this.#ca) this.close();
    this.#ca = current;
  }

  async #replicas(): Promise<ReplicaSet> {
    const { address, replicas } = this.#options;
    if (replicas) return replicas;
    this.#followCa();
    try {
      this.#peers = await fetchPeers(this.#client.connection(address), AbortSignal.timeout(PEERS_DEADLINE_MS));
    } catch (error) {
      // The Service may have led to a replica that has just gone.
      if (this.#peers.addresses.length === 0) throw error;
    }
    return this.#peers.addresses.length > 0 ? this.#peers : { addresses: [address], oneOwner: true };
  }

  /** Has each replica collect its own store. A failure comes first in the result. */
  async #collect(
    replicas: readonly string[],
    request: RequestOf<'collect'>,
    signal?: AbortSignal,
  ): Promise<Collection> {
    const collections = (await this.#askAll(replicas, 'collect', () => request, signal)).map(({ answer }) => answer);
    const latest = collections.reduce((one, other) => (other.startedAt > one.startedAt ? other : one));
    return { ...latest, error: collections.find(({ error }) => error)?.error };
  }

  /**
   * Takes each repository's images from its owner, which knows them best. The revision of the result holds one for each
   * replica. Changes alone are given only if the same replicas answer as before, and each of them can tell its changes.
   */
  async #images(
    { addresses: replicas, oneOwner }: ReplicaSet,
    since: string | undefined,
    signal?: AbortSignal,
  ): Promise<ImageList> {
    const known = new URLSearchParams(since);
    const sameReplicas = known.size === replicas.length && replicas.every((address) => known.has(address));
    const requestFor = (address: string): RequestOf<'images'> => ({
      among: replicas,
      since: (sameReplicas && known.get(address)) || undefined,
    });
    const answers = await this.#askAll(replicas, 'images', requestFor, signal);
    const answering = answers.map(({ address }) => address);
    const partial = answers.filter(({ answer }) => answer.changed).length;
    if (answering.length < replicas.length) return this.#images({ addresses: answering, oneOwner }, since, signal);
    if (partial > 0 && partial < answers.length)
      return this.#images({ addresses: answering, oneOwner }, undefined, signal);

    const owns = (address: string, name: string): boolean =>
      answering.length === 1 || rankReplicas({ addresses: answering, oneOwner }, parseReference(name))[0] === address;
    const revisions = answers.map(({ address, answer }): [string, string] => [address, answer.revision]);
    return {
      images: answers.flatMap(({ address, answer }) => answer.images.filter(({ image }) => owns(address, image))),
      revision: new URLSearchParams(revisions).toString(),
      changed:
        partial > 0
          ? answers.flatMap(({ address, answer }) => answer.changed?.filter((name) => owns(address, name)) ?? [])
          : undefined,
    };
  }

  /** The answers of those that gave one. Throws when none did. */
  async #askAll<Name extends CallName>(
    replicas: readonly string[],
    name: Name,
    requestFor: (address: string) => RequestOf<Name>,
    signal?: AbortSignal,
  ): Promise<[Answer<Name>, ...Answer<Name>[]]> {
    const outcomes = await Promise.allSettled(
      replicas.map(async (address) => ({
        address,
        answer: await this.callReplica(address, name, requestFor(address), signal),
      })),
    );
    const [first, ...others] = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
    if (!first) throw outcomes.find((outcome) => outcome.status === 'rejected')?.reason;
    return [first, ...others];
  }
}

interface Answer<Name extends CallName> {
  readonly address: string;
  readonly answer: ResponseOf<Name>;
}

function subjectOf(request: RequestOf<CallName>): RepositoryName | undefined {
  return 'image' in request ? parseReference(request.image) : undefined;
}
