import { hash } from 'node:crypto';
import type { HostSettings } from '../oci/client.ts';
import type { Connection } from '../oci/http/connection.ts';
import { formatRepository, isRegistry, type RepositoryName } from '../oci/reference.ts';

/** The name in the cache's certificate, at whichever address it is reached. */
export const CACHE_SERVER_NAME = 'larder-cache';
/** Lists the replicas that serve pulls, or none when there can be only one. It needs no token. */
export const PEERS_PATH = '/peers';

/** How to reach a cache. Without a CA it speaks HTTP, as `larder serve` does. No HTTP proxy ever applies. */
export function cacheSettings(ca: string | undefined): HostSettings {
  const transport = ca === undefined ? { plainHttp: true } : { ca: [ca], servername: CACHE_SERVER_NAME };
  return { ...transport, preemptiveBasic: true };
}

/** The replicas that serve pulls. */
export interface ReplicaSet {
  readonly addresses: readonly string[];
  /** The replicas have a store each. One then owns every repository, so that a layer they share is downloaded once. */
  readonly oneOwner: boolean;
}

export const NO_REPLICAS: ReplicaSet = { addresses: [], oneOwner: false };

export async function fetchPeers(connection: Connection, signal?: AbortSignal): Promise<ReplicaSet> {
  const response = await connection.expect(
    PEERS_PATH,
    { method: 'GET', signal },
    { credential: undefined, scopes: [] },
  );
  const { peers, oneOwner } = await response.json(64 * 1024);
  return { addresses: Array.isArray(peers) ? peers.map(String).filter(isRegistry) : [], oneOwner: oneOwner === true };
}

/**
 * Orders replicas for a repository. The first that answers owns it, so all nodes share one download. With rendezvous
 * hashing every caller gets the same order, and a replica that comes or goes moves only its own share.
 */
export function rankReplicas({ addresses, oneOwner }: ReplicaSet, name: RepositoryName): readonly string[] {
  return rankBy(addresses, oneOwner ? '' : formatRepository(name));
}

export function rankBy(addresses: readonly string[], key: string): readonly string[] {
  if (addresses.length < 2) return addresses;
  return addresses
    .map((address) => ({ address, score: hash('sha256', `${address} ${key}`) }))
    .sort((a, b) => (a.score < b.score ? 1 : -1))
    .map(({ address }) => address);
}
