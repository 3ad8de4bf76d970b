/**
 * Mirror mode: names the proxy in containerd's `hosts.toml` files, as the first host to try. containerd reads them at
 * each pull, and goes on to the other hosts and the registry itself when the proxy fails.
 */
import { mkdir, readdir, readFile, rename, rm, rmdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

const BEGIN = '# BEGIN larder: this block is removed when Larder is';
const END = '# END larder';
/** Says that the file is Larder's own, and goes with the block. */
const MADE = '# larder made this file';
const BLOCK = new RegExp(`\\n?${BEGIN}\\n[^]*?${END}\\n`);
/** Applies to each registry that has no directory of its own. */
const DEFAULT = '_default';

/** Adds the block before the first table, since keys above that belong to the whole file and hosts are tried in order. */
export function withMirror(text: string | undefined, port: number, ownKeys: readonly string[] = []): string {
  const rest = withoutMirror(text) ?? '';
  const made = withoutMirror(text) === undefined ? [MADE, ...ownKeys] : [];
  const block = [BEGIN, ...made, `[host."http://localhost:${port}"]`, '  capabilities = ["pull", "resolve"]', END];
  const at = /(?:^|(?<=\n))[ \t]*\[[^\n]*\][ \t]*(?:#[^\n]*)?\r?(?:\n|$)/.exec(rest)?.index ?? rest.length;
  return `${rest.slice(0, at)}\n${block.join('\n')}\n${rest.slice(at)}`;
}

/** The file as it was, or undefined if there was none. What others have changed meanwhile stays. */
export function withoutMirror(text: string | undefined): string | undefined {
  const rest = text?.replace(BLOCK, '');
  return text?.includes(MADE) && rest === '' ? undefined : rest;
}

/** Registers the proxy for these registries, or for all. Safe to repeat, and it then follows new directories. */
export async function registerMirror(directory: string, registries: readonly string[], port: number): Promise<void> {
  const existing = await hostDirectories(directory);
  const wanted =
    registries.length > 0 ? registries.map((registry) => directoryOf(registry, existing)) : [DEFAULT, ...existing];
  for (const host of new Set([...existing, ...wanted])) {
    const text = await readHosts(join(directory, host));
    if (!wanted.includes(host)) await writeHosts(join(directory, host), text, withoutMirror(text));
    else
      await writeHosts(
        join(directory, host),
        text,
        withMirror(text, port, await certificateKeys(join(directory, host))),
      );
  }
}

export async function restoreHosts(directory: string): Promise<void> {
  for (const host of await hostDirectories(directory)) {
    const text = await readHosts(join(directory, host));
    await writeHosts(join(directory, host), text, withoutMirror(text));
  }
}

/** containerd looks for `host_5000_` first, and then for `host:5000`. */
function directoryOf(registry: string, existing: readonly string[]): string {
  const escaped = registry.replace(/:(\d+)$/, '_$1_');
  return existing.includes(escaped) ? escaped : registry;
}

async function hostDirectories(directory: string): Promise<string[]> {
  const entries = await readdir(directory, { withFileTypes: true });
  return entries.filter((entry) => entry.isDirectory()).map(({ name }) => name);
}

/** Without a `hosts.toml`, containerd takes a directory's certificates as Docker does. With one, they must be named in it. */
async function certificateKeys(directory: string): Promise<string[]> {
  const files = await readdir(directory).catch((): string[] => []);
  const ca = files.filter((file) => file.endsWith('.crt'));
  const client = files
    .filter((file) => file.endsWith('.cert'))
    .map((file) => [file, file.replace(/cert$/, 'key')])
    .map(([cert, key = '']) => [cert, files.includes(key) ? key : '']);
  return Object.entries({ ca, client }).flatMap(([key, value]) =>
    value.length > 0 ? `${key} = ${JSON.stringify(value)}` : [],
  );
}

/** Byte for byte, whatever its encoding. */
function readHosts(directory: string): Promise<string | undefined> {
  return readFile(join(directory, 'hosts.toml'), 'latin1').catch((error: NodeJS.ErrnoException) => {
    if (error.code === 'ENOENT') return undefined;
    throw error;
  });
}

async function writeHosts(directory: string, before: string | undefined, after: string | undefined): Promise<void> {
  if (after === before) return;
  const file = join(directory, 'hosts.toml');
  if (after === undefined) {
    await rm(file);
    return rmdir(directory).catch(() => undefined); // It stays when it holds anything else.
  }
  await mkdir(directory, { recursive: true });
  await writeFile(`${file}.larder`, after, 'latin1');
  await rename(`${file}.larder`, file);
}
