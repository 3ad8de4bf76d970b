import { randomBytes } from 'node:crypto';
import { mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';

/** How the names of drafts begin, so that what a crash left behind can be found. */
export const DRAFT_PREFIX = '.larder-';

export interface ReplaceOptions {
  /** Where the draft is made, on the same file system. The default is beside the file. */
  readonly scratch?: string;
  /** False spares the wait for the disk, for a file that can be made again after a power cut. */
  readonly flush?: boolean;
}

/** Gives undefined in place of "no such file". */
export async function unlessAbsent<T>(attempt: Promise<T>): Promise<T | undefined> {
  try {
    return await attempt;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error;
  }
}

/** Lends an unused name in `directory`, and afterwards removes whatever is left under it. */
export async function withDraft(directory: string, use: (draft: string) => Promise<void>): Promise<void> {
  const draft = join(directory, DRAFT_PREFIX + randomBytes(6).toString('hex'));
  try {
    await use(draft);
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
}

/** Has `make` write a draft, and moves it into place. A reader, or a crash, finds the old file or the new. */
export function replaceFile(
  file: string,
  make: (draft: string) => Promise<void>,
  { scratch = dirname(file), flush = true }: ReplaceOptions = {},
): Promise<void> {
  return withDraft(scratch, async (draft) => {
    await make(draft);
    if (flush) {
      await using handle = await open(draft);
      await handle.sync();
    }
    await rename(draft, file);
  });
}

/** Makes a directory and its parents. Node's recursive call reports a read-only disk as ENOENT, and a plain one does not. */
export async function makeDirectory(path: string): Promise<void> {
  if (await unlessAbsent(mkdir(path, { recursive: true }).then(() => true))) return;
  await makeDirectory(dirname(path));
  await mkdir(path);
}
