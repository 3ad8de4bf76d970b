import { createHash } from 'node:crypto';
import { type RunOptions, run } from './program.ts';

/** Runs skopeo with no signature policy and none of the machine's credentials, and gives its stdout. */
export function skopeo(args: readonly string[], options: RunOptions = {}): Promise<string> {
  const env = { REGISTRY_AUTH_FILE: '/nonexistent/auth.json', ...options.env };
  return run('skopeo', ['--insecure-policy', ...args], { ...options, env });
}

/** Copies every platform unchanged, between locations such as `docker://127.0.0.1:5000/app:1` and `oci:DIR:tag`. */
export async function skopeoCopy(source: string, target: string, ...flags: string[]): Promise<void> {
  const plain = ['--src-tls-verify=false', '--dest-tls-verify=false'];
  await skopeo(['copy', '--quiet', '--all', '--preserve-digests', ...plain, ...flags, source, target]);
}

/** Gives the digest of the manifest or index that skopeo reads from a location. */
export async function skopeoDigest(place: string, ...flags: string[]): Promise<string> {
  const manifest = await skopeo(['inspect', '--raw', '--tls-verify=false', ...flags, place]);
  return `sha256:${createHash('sha256').update(manifest).digest('hex')}`;
}
