import { BlockList } from 'node:net';
import { parseCidr } from '../base/network.ts';
import type { RegistryCertificates } from '../config/certificate-directories.ts';
import type { Config } from '../config/schema.ts';
import { parseDuration } from '../go/duration.ts';
import type { HostSettings } from '../oci/client.ts';
import { familyOf } from '../oci/http/proxy-env.ts';
import { matchesGlob } from '../oci/name-pattern.ts';
import { normalizeRegistry } from '../oci/reference.ts';
import { VERSION } from '../process/version.ts';
import { PrivateHopGuard } from './private-hops.ts';

export type UpstreamConfig = Config['upstreams'];
export type RegistryConfig = UpstreamConfig['registries'][number];

/** The network settings that come from the process and not from the configuration file. */
export interface NetworkOptions extends Pick<HostSettings, 'ca' | 'env' | 'resolver' | 'userAgent'> {
  /**
   * Allows a loopback address for a registry that the configuration names. It is never set in a cluster, where the
   * store listens on the loopback.
   */
  readonly namedLoopback?: boolean;
  /**
   * Gives a registry's own certificates. What a client certificate opens is open to all of the cache's clients, so it is
   * used only for a registry that the configuration names.
   */
  readonly certificatesOf?: (registry: string) => RegistryCertificates;
}

/** Link-local and multicast networks, and the metadata services that lie outside them (Alibaba, Azure, AWS, Google). */
const NEVER = networks([
  '169.254.0.0/16',
  'fe80::/10',
  '224.0.0.0/4',
  'ff00::/8',
  '100.100.100.200',
  '168.63.129.16',
  'fd00:ec2::/32',
  'fd20:ce::254',
]);
/** The loopback networks. They include the unspecified address, for which Linux connects to the loopback too. */
const LOOPBACK = networks(['127.0.0.0/8', '::1', '0.0.0.0/8', '::']);
/** The networks that the internet does not route. Clusters use each of them for pods, services or nodes. */
const PRIVATE = networks([
  '10.0.0.0/8',
  '172.16.0.0/12',
  '192.168.0.0/16',
  '100.64.0.0/10',
  '192.0.0.0/24',
  '198.18.0.0/15',
  '240.0.0.0/4',
  'fc00::/7',
  'fec0::/10',
]);

export function isPrivateAddress(address: string): boolean {
  return [PRIVATE, LOOPBACK, NEVER].some((list) => list.check(address, familyOf(address)));
}

function networks(cidrs: readonly string[]): BlockList {
  const list = new BlockList();
  for (const { address, prefix } of cidrs.map(parseCidr)) list.addSubnet(address, prefix, familyOf(address));
  return list;
}

export function registryConfig({ registries }: UpstreamConfig, registry: string): RegistryConfig | undefined {
  return registries.find(({ host }) => matchesGlob(normalizeRegistry(host), registry));
}

function isMirror({ registries, mirroredPaths }: UpstreamConfig, registry: string): boolean {
  return [...registries, ...mirroredPaths].some(({ mirrors }) =>
    mirrors.some(({ host }) => normalizeRegistry(host) === registry),
  );
}

/** The settings for a registry that a client named. They refuse internal addresses, to prevent request forgery. */
export function hostSettings(config: UpstreamConfig, registry: string, network: NetworkOptions = {}): HostSettings {
  const { namedLoopback, certificatesOf, ...reach } = network;
  const own = registryConfig(config, registry);
  const isNamed = own !== undefined || isMirror(config, registry);
  const loopback = namedLoopback && isNamed;
  const { ca, clientCertificate } = certificatesOf?.(registry) ?? { ca: [] };
  const refused = [NEVER, networks(config.denyAddresses), ...(loopback ? [] : [LOOPBACK])];
  return {
    userAgent: `larder/${VERSION}`,
    ...reach,
    ca: [...(reach.ca ?? []), ...ca],
    clientCertificate: isNamed ? clientCertificate : undefined,
    mayHaveMovedTo: (host) => registryConfig(config, host) !== undefined,
    plainHttp: own?.plainHttp || (own?.insecure && 'fallback'),
    insecure: own?.insecure,
    requestsPerSecond: own?.requestsPerSecond,
    timeoutMs: parseDuration(config.responseTimeout),
    stallMs: parseDuration(config.stallTimeout),
    // A block list also matches an IPv4 address that is written as IPv6.
    mayDial: (address) => !refused.some((list) => list.check(address, familyOf(address))),
    transport: (origin, options) => new PrivateHopGuard(origin, options, isPrivateAddress),
  };
}
