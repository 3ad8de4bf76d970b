import type { Command } from 'commander';
import type { DockerConfig } from '../lib/credentials/docker-config.ts';
import type { HostSettings, RegistryClient } from '../lib/oci/client.ts';
import type { RepositoryName } from '../lib/oci/reference.ts';
import type { RemoteRepository } from '../lib/oci/remote.ts';
import { VERSION } from '../lib/process/version.ts';
import type { Context } from './context.ts';

export interface RegistryOptions {
  readonly plainHttp?: readonly string[];
  readonly ca?: readonly string[];
}

/** Opens repositories with the settings from the user's flags, environment and Docker credentials. */
export interface Registries {
  readonly client: RegistryClient;
  readonly docker: DockerConfig;
  readonly settingsFor: (registry: string) => HostSettings;
  readonly repository: (name: RepositoryName) => RemoteRepository;
}

/** Gathers the values of an option that may be repeated. */
export function repeatable(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function addRegistryOptions(command: Command): Command {
  return command
    .option('--plain-http <host>', 'speak HTTP to this registry (repeatable)', repeatable)
    .option('--ca <file>', 'also trust the CA certificates in this PEM file (repeatable)', repeatable);
}

/** Adds the flags that choose attachments. Each is undefined unless it is given. */
export function addAttachmentOptions(command: Command): Command {
  return command
    .option('--referrers', 'take along signatures and attestations that name the image as their subject (default)')
    .option('--no-referrers', 'leave them out')
    .option('--digest-tags', "take along every sha256-<hex>.* tag, not only cosign's .sig, .att and .sbom")
    .option('--no-digest-tags', "leave them all out, cosign's too");
}

/** With `skipDockerConfig`, the credentials and certificates of the machine's container tools are not even read. */
export async function openRegistries(
  { plainHttp = [], ca = [] }: RegistryOptions,
  { env, stderr }: Context,
  { skipDockerConfig = false } = {},
): Promise<Registries> {
  const [
    { RegistryClient },
    { DockerConfig, registryOfServer },
    { readCertificates },
    { readDockerConfig },
    { machineCertificates },
  ] = await Promise.all([
    import('../lib/oci/client.ts'),
    import('../lib/credentials/docker-config.ts'),
    import('../lib/config/certificates.ts'),
    import('./docker-credentials.ts'),
    import('../lib/config/certificate-directories.ts'),
  ]);
  const docker = skipDockerConfig
    ? new DockerConfig({})
    : await readDockerConfig(env, (message) => stderr.write(`warning: ${message}\n`));
  const trusted = await Promise.all(ca.map(readCertificates));
  const plain = new Set(plainHttp.map(registryOfServer));
  function settingsFor(registry: string): HostSettings {
    const own = skipDockerConfig ? { ca: [] } : machineCertificates(registry, env);
    return {
      ...own,
      ca: [...trusted, ...own.ca],
      env,
      userAgent: `larder/${VERSION}`,
      plainHttp: plain.has(registry),
      credentialAt: (name) => docker.credential(name.registry, name.repository),
    };
  }
  const client = new RegistryClient(settingsFor);
  return {
    client,
    docker,
    settingsFor,
    repository: (name) => client.repository(name, () => docker.credential(name.registry, name.repository)),
  };
}
