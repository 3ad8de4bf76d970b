import { RegistryClient } from '../oci/client.ts';
import { asRegistryError } from '../oci/errors.ts';
import { parseReference, type RepositoryName } from '../oci/reference.ts';
import { type CacheControl, type CallName, type RequestOf, type ResponseOf, TOKEN_HEADER } from './api.ts';
import { mergeStatuses } from './merge.ts';
import { cacheSettings, fetchPeers, rankReplicas } from './replicas.ts';

export interface ControlOptions {
  /** Host and port of the cache's Service, or of one replica. */
  readonly address: string;
  /** Undefined speaks HTTP. A function is asked at each call, so that it can follow rotation. */
  readonly ca?: string | (() => string);
  readonly token: string;
  /** Given, these are all the replicas, and the cache is not asked for its peers. */
  readonly replicas?: readonly string[];
  /** Where to dial a replica that is reached through a tunnel. Its own address still decides what it owns. */
  readonly via?: ReadonlyMap<string, string>;
}

const MAX_RESPONSE_BYTES = 256 * 1024 * 1024;
const PEERS_DEADLINE_MS = 5000;
const DEADLINES_MS: Record<CallName, number> = {
  fill: 45_000,
  check: 45_000,
  access: 45_000,
  images: 15_000,
  remove: 15_000,
  publish: 15_000,
  needs: 15_000,
  status: 5000,
  pause: 5000,
  greet: 5000,
  collect: 24 * 3_600_000,
};

/** Sends each call to the replica that owns its repository, or to all of them. */
export class ControlClient implements CacheControl {
  readonly #options: ControlOptions;
  readonly #client: RegistryClient;
  #ca: string | undefined;
  #peers: readonly string[] = [];

  constructor(options: ControlOptions) {
    this.#options = options;
    const own = { headers: { [TOKEN_HEADER]: options.token }, timeoutMs: DEADLINES_MS.collect };
    this.#client = new RegistryClient(() => ({ ...cacheSettings(this.#ca), ...own }));
  }

  async call<Name extends CallName>(
    name: Name,
    request: RequestOf<Name>,
    signal?: AbortSignal,
  ): Promise<ResponseOf<Name>> {
    const replicas = await this.#replicas();
    if (name === 'images') return (await this.#images(replicas, signal)) as ResponseOf<Name>;
    if (name === 'status') {
      const [first, ...others] = await this.#askAll(replicas, 'status', {}, signal);
      return mergeStatuses(first.answer, ...others.map(({ answer }) => answer)) as ResponseOf<Name>;
    }
    if (name === 'needs') return (await this.#askAll(replicas, name, request, signal))[0].answer;

    const subject = subjectOf(request);
    let failure: unknown;
    for (const replica of subject ? rankReplicas(replicas, subject) : replicas) {
      try {
        return await this.callReplica(replica, name, request, signal);
      } catch (error) {
        // A replica that answered has had its say. Only silence moves on to the next.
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
    this.#followCa();
    const deadline = AbortSignal.timeout(DEADLINES_MS[name]);
    const response = await this.#client.connection(this.#options.via?.get(address) ?? address).expect(
      `/control/${name}`,
      {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify(request),
        signal: signal ? AbortSignal.any([signal, deadline]) : deadline,
      },
      { credential: undefined, scopes: [] },
    );
    return (await response.json(MAX_RESPONSE_BYTES)) as ResponseOf<Name>;
  }

  close(): void {
    this.#client.close();
  }

  #followCa(): void {
    const { ca } = this.#options;
    const current = typeof ca === 'function' ? ca() : ca;
    if (current !== this.#ca) this.#client.close();
    this.#ca = current;
  }

  async #replicas(): Promise<readonly string[]> {
    const { address, replicas } = this.#options;
    if (replicas) return replicas;
    this.#followCa();
    try {
      this.#peers = await fetchPeers(this.#client.connection(address), AbortSignal.timeout(PEERS_DEADLINE_MS));
    } catch (error) {
      // The Service may have led to a replica that has just gone.
      if (this.#peers.length === 0) throw error;
    }
    return this.#peers.length > 0 ? this.#peers : [address];
  }

  /** A repository's owner knows it best, so each image is taken from there. */
  async #images(replicas: readonly string[], signal?: AbortSignal): Promise<ResponseOf<'images'>> {
    const answers = await this.#askAll(replicas, 'images', { among: replicas }, signal);
    const answering = answers.map(({ address }) => address);
    if (answering.length < replicas.length) return this.#images(answering, signal);
    const owns = (address: string, image: string): boolean =>
      rankReplicas(answering, parseReference(image))[0] === address;
    return {
      images: answers.flatMap(({ address, answer }) => answer.images.filter(({ image }) => owns(address, image))),
    };
  }

  /** The answers of those that gave one. Throws when none did. */
  async #askAll<Name extends CallName>(
    replicas: readonly string[],
    name: Name,
    request: RequestOf<Name>,
    signal?: AbortSignal,
  ): Promise<[Answer<Name>, ...Answer<Name>[]]> {
    const outcomes = await Promise.allSettled(
      replicas.map(async (address) => ({ address, answer: await this.callReplica(address, name, request, signal) })),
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
  if ('image' in request) return parseReference(request.image);
  return 'repository' in request ? parseReference(request.repository) : undefined;
}
