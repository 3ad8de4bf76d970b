import { mkdir, readdir, readFile, rm, rmdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { unlessAbsent } from '../../lib/base/files.ts';
import { type Digest, isDigest, splitDigest } from '../../lib/oci/digest.ts';
import { adoptFile, filesBelow, namesIn, storeFile } from './files.ts';

/**
 * Distribution's directory, when it keeps its data on a volume that the cache has mounted too. Reading and writing blobs
 * there saves a copy through a socket, and it is the only way to be rid of a corrupt one, which an upload does not replace.
 */
export class DistributionVolume {
  readonly #root: string;

  constructor(directory: string) {
    this.#root = join(directory, 'docker', 'registry', 'v2');
  }

  blobFile(digest: Digest): string {
    const { algorithm, hex } = splitDigest(digest);
    return join(this.#root, 'blobs', algorithm, hex.slice(0, 2), hex, 'data');
  }

  /** Does what an upload of this verified file to a repository would. */
  async putBlob(path: string, digest: Digest, file: string): Promise<void> {
    const { algorithm, hex } = splitDigest(digest);
    const repository = join(this.#root, 'repositories', path);
    const scratch = join(repository, '_uploads');
    await adoptFile(file, this.blobFile(digest), scratch);
    await storeFile(join(repository, '_layers', algorithm, hex, 'link'), scratch, (draft) => writeFile(draft, digest));
  }

  async usedBytes(): Promise<number> {
    return (await filesBelow(join(this.#root, 'blobs'))).values().reduce((sum, size) => sum + size, 0);
  }

  async readTag(path: string, tag: string): Promise<Digest | undefined> {
    const link = await unlessAbsent(readFile(join(this.#manifests(path), 'tags', tag, 'current', 'link'), 'utf8'));
    return isDigest(link) ? link : undefined;
  }

  /** Removes a manifest and its tag from a repository. Through the API, each such deletion would read every tag. */
  async unlinkManifest(path: string, digest: Digest, tag: string): Promise<void> {
    const { algorithm, hex } = splitDigest(digest);
    await removeTree(join(this.#manifests(path), 'revisions', algorithm, hex));
    await removeTree(join(this.#manifests(path), 'tags', tag));
  }

  /**
   * Removes the untagged manifests of the repositories directly below `prefix`. They are old versions of records. The
   * API cannot name one that is corrupt, and `registry garbage-collect` would stop at it.
   */
  async removeUntagged(prefix: string): Promise<void> {
    for (const path of (await namesIn(join(this.#root, 'repositories', prefix))).map((name) => prefix + name)) {
      const tags = await namesIn(join(this.#manifests(path), 'tags'));
      const tagged = new Set(await Promise.all(tags.map((tag) => this.readTag(path, tag))));
      const revisions = join(this.#manifests(path), 'revisions', 'sha256');
      for (const hex of await namesIn(revisions))
        if (!tagged.has(`sha256:${hex}`)) await removeTree(join(revisions, hex));
    }
  }

  /**
   * Prepares for `registry garbage-collect`, while writes are paused. That command leaves unfinished uploads and empty
   * repositories, and gives up altogether at a repository that has manifests and no directory for layers.
   */
  async tidy(directory = join(this.#root, 'repositories')): Promise<void> {
    const entries = (await unlessAbsent(readdir(directory, { withFileTypes: true }))) ?? [];
    for (const entry of entries) {
      if (entry.name === '_uploads') await removeTree(join(directory, entry.name));
      else if (entry.isDirectory() && !entry.name.startsWith('_')) await this.tidy(join(directory, entry.name));
    }
    if (!entries.some(({ name }) => name === '_manifests')) return;
    if (await holdsManifest(join(directory, '_manifests'))) {
      await mkdir(join(directory, '_layers'), { recursive: true });
      return;
    }
    await removeTree(join(directory, '_manifests'));
    await removeTree(join(directory, '_layers'));
    // This fails if other repositories lie below.
    await rmdir(directory).catch(() => undefined);
  }

  #manifests(path: string): string {
    return join(this.#root, 'repositories', path, '_manifests');
  }
}

function removeTree(directory: string): Promise<void> {
  return rm(directory, { recursive: true, force: true });
}

async function holdsManifest(directory: string): Promise<boolean> {
  if ((await namesIn(join(directory, 'tags'))).length > 0) return true;
  return (await filesBelow(join(directory, 'revisions'))).size > 0;
}
