/**
 * Mirror mode: names the proxy in containerd's `hosts.toml` files, as the first host to try. containerd reads them at
 * each pull, and goes on to the other hosts and the registry itself when the proxy fails.
 *
 * containerd uses the first directory that exists and merges nothing: the registry's own, then `_default`, then the same
 * two under the next root of `config_path`. So a directory that Larder creates repeats the settings of the one it hides.
 */
import { join } from 'node:path';
import type { TomlTable } from 'smol-toml';
import { messageOf } from '../lib/service/log.ts';
import {
  createHostDirectory,
  type HostDirectory,
  listHostDirectories,
  type Permissions,
  readHostDirectory,
  removeHostDirectory,
  removeHostsFile,
  replaceHostsFile,
} from './host-directory.ts';
import {
  certificateSettings,
  createdWithDirectory,
  createHosts,
  parseHosts,
  relocate,
  withMirror,
  withoutMirror,
} from './hosts-toml.ts';

/** Applies to each registry that has no directory of its own. */
const DEFAULT = '_default';

/** The second root of `config_path`, which Larder only reads. */
export interface FallbackRoot {
  readonly mountPath: string;
  /** Where containerd finds it. */
  readonly hostPath: string;
}

/** Why each directory was left as it is, by its name. */
export type Skipped = Map<string, string>;

/** Registers the proxy for these registries, or for all. It is safe to repeat, and then follows the node's changes. */
export async function registerMirror(
  root: string,
  registries: readonly string[],
  port: number,
  fallback?: FallbackRoot,
): Promise<Skipped> {
  const names = await listHostDirectories(root);
  const nodesOwn = await ownNames(root, names);
  const hidden = fallback && !nodesOwn.includes(DEFAULT) ? await listHostDirectories(fallback.mountPath) : [];
  const wanted =
    registries.length > 0
      ? registries.map((registry) => spellingsOf(registry).find((name) => nodesOwn.includes(name)) ?? registry)
      : // `_default` comes last, so that it never hides a directory that has yet to be copied.
        [...nodesOwn, ...hidden.filter((name) => !findSpelling(name, nodesOwn)), DEFAULT];

  async function inherited(name: string): Promise<Inherited> {
    if (nodesOwn.includes(DEFAULT)) return inherit(join(root, DEFAULT), `../${DEFAULT}`);
    const source = findSpelling(name, hidden) ?? findSpelling(DEFAULT, hidden);
    if (!fallback || !source) return { settings: {} };
    return inherit(join(fallback.mountPath, source), join(fallback.hostPath, source));
  }

  return forEachName([...wanted, ...names], (name) =>
    wanted.includes(name) ? register(join(root, name), port, () => inherited(name)) : restore(join(root, name)),
  );
}

/** Removes all that Larder added. */
export async function restoreHosts(root: string): Promise<Skipped> {
  const names = await listHostDirectories(root);
  // `_default` goes first, so that it never hides a directory whose copy has gone.
  return forEachName([DEFAULT, ...names], (name) => restore(join(root, name)));
}

interface Inherited {
  readonly settings: TomlTable;
  /** Those of the source, which may hold a credential in a header. */
  readonly permissions?: Permissions;
}

async function inherit(path: string, pathForContainerd: string): Promise<Inherited> {
  const source = await readHostDirectory(path);
  const text = withoutMirror(source?.text);
  const settings = text === undefined ? certificateSettings(source?.otherFiles ?? []) : parseHosts(text);
  return { settings: relocate(settings, pathForContainerd), permissions: source?.permissions };
}

async function register(path: string, port: number, inherited: () => Promise<Inherited>): Promise<void> {
  const found = await readHostDirectory(path);
  if (found && isNodesOwn(found)) {
    const text =
      found.text === undefined || withoutMirror(found.text) === undefined
        ? createHosts(certificateSettings(found.otherFiles), port, true)
        : withMirror(found.text, port);
    if (text === found.text) return;
    if (found.linked) throw new Error('it is a symbolic link');
    return replaceHostsFile(path, text, found.permissions);
  }
  const { settings, permissions } = await inherited();
  const text = createHosts(settings, port, false);
  if (!found) await createHostDirectory(path, text, permissions);
  else if (text !== found.text) await replaceHostsFile(path, text, permissions);
}

async function restore(path: string): Promise<void> {
  // Larder has written nothing to a directory that it cannot read.
  const found = await readHostDirectory(path).catch(() => undefined);
  const original = withoutMirror(found?.text);
  if (!found || found.linked || original === found.text) return;
  if (original !== undefined) await replaceHostsFile(path, original, found.permissions);
  else if (isNodesOwn(found)) await removeHostsFile(path);
  else await removeHostDirectory(path);
}

/** Whether a directory would be there without Larder. */
function isNodesOwn({ text, otherFiles, linked }: HostDirectory): boolean {
  return linked || otherFiles.length > 0 || !createdWithDirectory(text);
}

async function ownNames(root: string, names: readonly string[]): Promise<string[]> {
  const isOwn = (name: string): Promise<boolean> =>
    readHostDirectory(join(root, name)).then(
      (found) => found !== undefined && isNodesOwn(found),
      () => true,
    );
  const own = await Promise.all(names.map(isOwn));
  return names.filter((_, index) => own[index]);
}

/** containerd looks for `host_5000_` first, and then for `host:5000`. */
function spellingsOf(name: string): string[] {
  return [name.replace(/:(\d+)$/, '_$1_'), name.replace(/_(\d+)_$/, ':$1')];
}

function findSpelling(name: string, among: readonly string[]): string | undefined {
  return spellingsOf(name).find((spelling) => among.includes(spelling));
}

/** A directory that fails does not keep the others from being changed. */
async function forEachName(names: readonly string[], change: (name: string) => Promise<void>): Promise<Skipped> {
  const skipped: Skipped = new Map();
  for (const name of new Set(names)) {
    await change(name).catch((error: unknown) => skipped.set(name, messageOf(error)));
  }
  return skipped;
}
