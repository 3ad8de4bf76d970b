import { readFile, realpath, rename, rm, stat, writeFile } from 'node:fs/promises';
import { encodeLike } from '../../lib/service/input.ts';

/** Replaces a file's text in one step, and keeps its encoding, its permissions and any link to it. */
export async function saveText(file: string, text: string): Promise<void> {
  const path = await realpath(file).catch(() => undefined);
  if (path === undefined) return writeFile(file, text);
  const before = await readFile(path);
  const after = encodeLike(before, text);
  if (after.equals(before)) return;
  const draft = `${path}.${process.pid}.tmp`;
  try {
    await writeFile(draft, after, { mode: (await stat(path)).mode, flush: true });
    await rename(draft, path);
  } finally {
    await rm(draft, { force: true });
  }
}
