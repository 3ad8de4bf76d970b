/** One registry's directory under containerd's `config_path`. Every change is a rename, as containerd may read at any time. */
import { randomBytes } from 'node:crypto';
import { lstat, mkdir, open, readdir, readFile, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';

const FILE = 'hosts.toml';
const TEMPORARY = '.larder-';

export interface Permissions {
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
}

export interface HostDirectory {
  /** Its `hosts.toml`, with one byte in each character. */
  readonly text: string | undefined;
  readonly permissions: Permissions | undefined;
  readonly otherFiles: readonly string[];
  /** Whether the directory or its `hosts.toml` is a symbolic link, which a rename would destroy. */
  readonly linked: boolean;
}

/** The names of the registries that have a directory under `root`, or a link to one. */
export async function listHostDirectories(root: string): Promise<string[]> {
  const entries = (await unlessAbsent(readdir(root, { withFileTypes: true }))) ?? [];
  return entries
    .filter((entry) => (entry.isDirectory() || entry.isSymbolicLink()) && !entry.name.startsWith('.'))
    .map(({ name }) => name);
}

/** Gives undefined when there is no such directory. Throws for a link whose target is not mounted here. */
export async function readHostDirectory(path: string): Promise<HostDirectory | undefined> {
  const directory = await unlessAbsent(lstat(path));
  if (!directory) return undefined;
  const names = await readdir(path);
  const otherFiles = names.filter((name) => name !== FILE && !name.startsWith(TEMPORARY)).sort();
  const linked = directory.isSymbolicLink();
  if (!names.includes(FILE)) return { text: undefined, permissions: undefined, otherFiles, linked };

  const file = join(path, FILE);
  const [text, { mode, uid, gid }, link] = await Promise.all([readFile(file, 'latin1'), stat(file), lstat(file)]);
  return { text, permissions: { mode: mode & 0o7777, uid, gid }, otherFiles, linked: linked || link.isSymbolicLink() };
}

/**
 * Replaces or adds the file in a directory that exists. Throws when the file is no longer as it was `found`, since
 * another program may have been in the middle of writing it, and would lose its entries.
 */
export function replaceHostsFile(
  path: string,
  found: HostDirectory,
  text: string,
  permissions: Permissions | undefined,
): Promise<void> {
  const file = join(path, FILE);
  return withTemporaryName(path, async (temporary) => {
    await writeWithPermissions(temporary, text, permissions);
    if ((await unlessAbsent(readFile(file, 'latin1'))) !== found.text)
      throw new Error('another program is changing it');
    await rename(temporary, file);
  });
}

/** The directory appears together with its file, because an empty one would hide `_default` from its registry. */
export function createHostDirectory(path: string, text: string, permissions?: Permissions): Promise<void> {
  return withTemporaryName(dirname(path), async (temporary) => {
    await mkdir(temporary);
    await writeWithPermissions(join(temporary, FILE), text, permissions);
    await rename(temporary, path);
  });
}

export function removeHostDirectory(path: string): Promise<void> {
  return withTemporaryName(dirname(path), (temporary) => rename(path, temporary));
}

export function removeHostsFile(path: string): Promise<void> {
  return rm(join(path, FILE), { force: true });
}

/** The name is random because two proxies work on the same files during a rollout. */
async function withTemporaryName(parent: string, use: (path: string) => Promise<void>): Promise<void> {
  const temporary = join(parent, TEMPORARY + randomBytes(6).toString('hex'));
  try {
    await use(temporary);
  } finally {
    await rm(temporary, { recursive: true, force: true });
  }
}

async function writeWithPermissions(path: string, text: string, permissions: Permissions | undefined): Promise<void> {
  await using file = await open(path, 'wx', 0o600);
  await file.writeFile(text, 'latin1');
  await file.chmod(permissions?.mode ?? 0o644);
  if (permissions) await file.chown(permissions.uid, permissions.gid);
  await file.sync();
}

async function unlessAbsent<T>(attempt: Promise<T>): Promise<T | undefined> {
  try {
    return await attempt;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error;
  }
}
