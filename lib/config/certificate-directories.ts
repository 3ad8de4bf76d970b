/** The `certs.d` directories, in which container tools keep each registry's CAs and client certificate. */
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { readTextSync } from './input.ts';

export interface RegistryCertificates {
  readonly ca: readonly string[];
  readonly clientCertificate?: { readonly cert: string; readonly key: string };
}

/** Those of podman and skopeo, rootless Docker, and Docker Desktop. */
const USER_ROOTS = ['.config/containers', '.config/docker', '.docker'];
const SYSTEM_ROOTS = ['/etc/containers', '/etc/docker', '/etc/containerd'];

/** Gives the certificates that this machine's container tools have for a registry. */
export function machineCertificates(registry: string, { HOME }: NodeJS.ProcessEnv): RegistryCertificates {
  const roots = [...(HOME ? USER_ROOTS.map((root) => join(HOME, root)) : []), ...SYSTEM_ROOTS];
  // containerd also spells a port as in `example.com_5000_`.
  const names = new Set([registry, registry.replace(/:(\d+)$/, '_$1_')]);
  return certificatesIn(roots.flatMap((root) => [...names].map((name) => join(root, 'certs.d', name))));
}

/** Reads every `*.crt` as a CA, and the first `*.cert` with its `*.key` as the client's certificate. */
export function certificatesIn(directories: readonly string[]): RegistryCertificates {
  const files = directories.flatMap(filesIn);
  const cert = files.find((file) => file.endsWith('.cert'));
  return {
    ca: files.filter((file) => file.endsWith('.crt')).map((file) => readTextSync(file)),
    ...(cert && { clientCertificate: { cert: readTextSync(cert), key: readTextSync(cert.replace(/cert$/, 'key')) } }),
  };
}

/** Like skopeo, this passes over a directory that only root may read. */
function filesIn(directory: string): string[] {
  try {
    return readdirSync(directory)
      .sort()
      .map((name) => join(directory, name));
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'EACCES', 'ENAMETOOLONG'].includes((error as NodeJS.ErrnoException).code ?? ''))
      return [];
    throw error;
  }
}
