import { mkdtempDisposableSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { LayoutDirectory } from '../lib/oci/layout/directory.ts';
import { entryName, entryTag } from '../lib/oci/layout/names.ts';
import { directoryFiles, type Files, LayoutReader } from '../lib/oci/layout/reader.ts';
import { formatRepository, type Reference, type RepositoryName } from '../lib/oci/reference.ts';
import { isArchive, isLayout } from './location.ts';

/** Opens the OCI layouts that `ocidir://` and `ocifile://` references name, each once. */
export class Layouts implements Disposable {
  readonly #readers = new Map<string, LayoutReader>();
  readonly #writers = new Map<string, LayoutDirectory>();
  readonly #scratch = new DisposableStack();

  reader(name: RepositoryName): LayoutReader {
    const key = formatRepository(name);
    const reader =
      this.#readers.get(key) ??
      new LayoutReader(isArchive(name) ? this.#archiveFiles(name) : directoryFiles(name.repository));
    this.#readers.set(key, reader);
    return reader;
  }

  writer(name: RepositoryName): LayoutDirectory {
    if (isArchive(name))
      throw new Error(`${formatRepository(name)} can only be read: export to write a tar, or copy to ocidir://`);
    const writer = this.#writers.get(name.repository) ?? new LayoutDirectory(name.repository);
    this.#writers.set(name.repository, writer);
    return writer;
  }

  /**
   * Completes a layout reference that has no tag or digest: it then names `latest`, or else the layout's only image.
   */
  async withDefaultImage(location: Reference): Promise<Reference> {
    if (!isLayout(location) || location.tag || location.digest) return location;
    const entry = await this.reader(location).defaultEntry();
    const tag = entryTag(entry);
    return tag && !entryName(entry)?.includes('@') ? { ...location, tag } : { ...location, tag, digest: entry.digest };
  }

  [Symbol.dispose](): void {
    this.#scratch.dispose();
  }

  /**
   * Returns the files of a tar, which is opened on first use, and unpacked into a scratch directory if it is
   * compressed.
   */
  #archiveFiles(name: RepositoryName): Files {
    let opened: Promise<Files> | undefined;
    const open = (): Promise<Files> =>
      (opened ??= import('../lib/oci/archive/tar.ts').then(({ openTar }) => {
        const scratch = this.#scratch.use(mkdtempDisposableSync(join(tmpdir(), 'larder-import-')));
        return openTar(name.repository, { scratch: scratch.path });
      }));
    return {
      label: formatRepository(name),
      size: async (path) => (await open()).size(path),
      async *read(path, range) {
        yield* (await open()).read(path, range);
      },
    };
  }
}
