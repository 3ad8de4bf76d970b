/** The state that test files share: the cluster's directory, and the names and addresses of the tests' servers. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { certificatesIn } from '../certificates.ts';

export const stateDirectory = '/var/tmp/larder-cluster';
export const kubeconfig = join(stateDirectory, 'kubeconfig');
/** The certificate for all the hosts below. Nodes trust its CA. */
export const serverCertificates = certificatesIn(join(stateDirectory, 'servers'));
/** Larder's image as an archive, and its tag. */
export const larderArchive = join(stateDirectory, 'larder.tar');
export const larderTagFile = join(stateDirectory, 'larder.tag');
/** A directory that every node sees at the same path, like network storage. */
export const volumesDirectory = join(stateDirectory, 'volumes');

export interface Host {
  readonly name: string;
  readonly address: string;
  readonly index: number;
}

const NAMED = ['upstream.test', 'private.test', 'mirror.test'] as const;
const SPARES = 120;

export type NamedHost = (typeof NAMED)[number];

/** Each host has an address of its own, so that one can refuse connections while the others respond. */
export const hosts: readonly Host[] = [...NAMED, ...Array.from({ length: SPARES }, (_, n) => `host-${n}.test`)].map(
  (name, index) => ({ name, address: `10.201.0.${index + 1}`, index }),
);

export const hostsFile = hosts.map(({ name, address }) => `${address} ${name}\n`).join('');

/**
 * Gives the named host, or the next spare one. Spares rotate across test files, so Larder has no state for the next.
 */
export function takeHost(name?: NamedHost): Host {
  if (name) return hosts[NAMED.indexOf(name)]!;
  const counter = join(stateDirectory, 'spares');
  const taken = Number(readFileSync(counter, { encoding: 'utf8', flag: 'a+' }));
  writeFileSync(counter, String(taken + 1));
  return hosts[NAMED.length + (taken % SPARES)]!;
}
