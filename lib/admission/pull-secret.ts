import { createHash } from 'node:crypto';
import {
  authsOf,
  DOCKER_CONFIG_JSON,
  entriesFor,
  type KeyringEntry,
  namedRegistries,
  type PullSecretData,
  readKeyring,
} from '../credentials/keyring.ts';
import { type Auths, type PreviousCredential, withPrevious } from '../credentials/rotation.ts';
import { cachePath } from '../oci/cache-name.ts';
import type { Labels, Pod } from '../rewrite/pod.ts';
import { PROXIES_ANNOTATION, PULL_SECRET_LABEL, REGISTRIES_ANNOTATION, SOURCE_SECRET_ANNOTATION } from './markers.ts';

/** The name of the Secret that holds a namespace's scoped tokens for the cluster-wide credentials. */
export const SHARED_CREDENTIALS_SECRET = 'larder-shared-logins';

const MAX_SECRET_NAME = 253;
const SECRET_NAME = /^(?=.{1,253}$)[a-z0-9]+(?:(?:\.|-+)[a-z0-9]+)*$/;
/** How many registries a derived secret keeps. The oldest are dropped, and the next pod that needs one brings it back. */
const MAX_REGISTRIES = 200;

interface Marked {
  readonly metadata?: { readonly labels?: Labels; readonly annotations?: Labels };
}

export interface SourceSecret extends PullSecretData {
  readonly metadata: { readonly name: string; readonly namespace?: string; readonly uid?: string };
}

export interface DerivedSecret {
  apiVersion: 'v1';
  kind: 'Secret';
  metadata: {
    name: string;
    namespace: string | undefined;
    labels: Record<string, string>;
    annotations: Record<string, string>;
    ownerReferences: { apiVersion: string; kind: string; name: string; uid: string }[];
  };
  type: string;
  data: Record<string, string>;
}

export function derivedSecretName(source: string): string {
  const name = `larder-${source}`;
  if (name.length <= MAX_SECRET_NAME && name !== SHARED_CREDENTIALS_SECRET) return name;
  const hash = createHash('sha256').update(source).digest('hex').slice(0, 16);
  return `${name.slice(0, MAX_SECRET_NAME - 17).replace(/[.-]+$/, '')}-${hash}`;
}

export function pullSecretNames({ spec }: Pod): string[] {
  return [...new Set((spec?.imagePullSecrets ?? []).flatMap(({ name }) => (name ? [name] : [])))];
}

/** A pod's own pull secrets, without those that Larder added, and without names that no Secret can have. */
export function sourceSecretNames(pod: Pod): string[] {
  const names = pullSecretNames(pod);
  const added = new Set([SHARED_CREDENTIALS_SECRET, ...names.map(derivedSecretName)]);
  return names.filter((name) => !added.has(name) && SECRET_NAME.test(name));
}

/** Whether Larder made this Secret from the one called `source`. If not, it must not be written. */
export function isDerivedFrom({ metadata }: Marked, source: string): boolean {
  return (
    metadata?.labels?.[PULL_SECRET_LABEL] === 'derived' && metadata.annotations?.[SOURCE_SECRET_ANNOTATION] === source
  );
}

/** Returns the registries whose credentials a derived secret is known to have. Only its metadata is read. */
export function coveredRegistries({ metadata }: Marked): string[] {
  return (metadata?.annotations?.[REGISTRIES_ANNOTATION] ?? '').split(',').filter(Boolean);
}

/**
 * Builds the derived secret for `source`. It gives each rewritten name exactly the credentials that `source` gives its
 * upstream name. A glob cannot be written in a path, so it is expanded for `registries`, and for those that `existing`
 * already covers. A credential that `source` has replaced stays for as long as `keepPrevious` returns true for it.
 */
export function deriveSecret(
  source: SourceSecret,
  registries: Iterable<string>,
  proxies: readonly string[],
  existing: Marked & PullSecretData = {},
  keepPrevious: (previous: PreviousCredential) => boolean = () => true,
): DerivedSecret {
  const { name, namespace, uid } = source.metadata;
  const keyring = readKeyring(source);
  const covered = [...new Set([...coveredRegistries(existing), ...registries])].slice(-MAX_REGISTRIES);
  const entries = [...new Set([...covered, ...namedRegistries(keyring)])]
    .sort()
    .flatMap((host) => entriesFor(keyring, host).map((entry) => ({ ...entry, host })));
  const [proxy = ''] = proxies;
  const before = underEach(ownAuths(existing), [proxy]);
  const auths = underEach(withPrevious(proxyAuths(entries, proxy), before, Date.now(), keepPrevious), proxies);
  return {
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: {
      name: derivedSecretName(name),
      namespace,
      labels: { ...existing.metadata?.labels, [PULL_SECRET_LABEL]: 'derived' },
      annotations: {
        ...existing.metadata?.annotations,
        [SOURCE_SECRET_ANNOTATION]: name,
        [REGISTRIES_ANNOTATION]: covered.join(','),
        [PROXIES_ANNOTATION]: proxies.join(','),
      },
      ownerReferences: uid ? [{ apiVersion: 'v1', kind: 'Secret', name, uid }] : [],
    },
    type: DOCKER_CONFIG_JSON,
    data: { '.dockerconfigjson': base64(JSON.stringify({ auths })) },
  };
}

/** Gives a pull secret's entries for the proxy under each of its names. */
export function underEach<Entry>(auths: Record<string, Entry>, proxies: readonly string[]): Record<string, Entry> {
  return Object.fromEntries(
    proxies.flatMap((proxy) =>
      Object.entries(auths).map(([key, entry]) => [key.replace(/^localhost:\d+/, proxy), entry]),
    ),
  );
}

/**
 * Builds the `auths` entries that give these credentials to the rewritten names. No host in `entries` may be a glob.
 */
function proxyAuths(entries: readonly KeyringEntry[], proxy: string): Auths {
  const auths: Auths = {};
  const uses = new Map<string, number>();
  for (const { host, path, credential } of entries) {
    // The kubelet matches keys by prefix, so the slash after the host stops reg.io's credential going to
    // reg.io.example.
    const key = `${proxy}/${cachePath({ registry: host, repository: path })}`;
    const use = (uses.get(key) ?? 0) + 1;
    uses.set(key, use);
    // The kubelet reads a key as a URL and drops its fragment, which lets one key hold several credentials.
    auths[use === 1 ? key : `${key}#${use}`] = { auth: base64(`${credential.username}:${credential.password}`) };
  }
  return auths;
}

/** The entries of a derived secret. Any that someone has edited into another form are left out. */
function ownAuths(secret: PullSecretData): Auths {
  return Object.fromEntries(
    Object.entries(authsOf(secret)).flatMap(([key, entry]) => {
      const { auth } = Object(entry) as { auth?: unknown };
      return typeof auth === 'string' ? [[key, { auth }]] : [];
    }),
  );
}

function base64(text: string): string {
  return Buffer.from(text).toString('base64');
}
