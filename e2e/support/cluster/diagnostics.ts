import { mkdir, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Cluster } from './cluster.ts';

/** Saves pods, Events, CachedImages and Larder's logs in a temporary file, and gives its path. */
export async function saveDiagnostics(cluster: Cluster, name: string): Promise<string> {
  const get = (args: string) => cluster.kubectl(['get', ...args.split(' ')]);
  const sections = {
    pods: get('pods -A -o wide'),
    events: get('events -A --sort-by=.metadata.creationTimestamp'),
    cachedimages: get('cachedimages.larder.dev -o yaml'),
    operator: cluster.larder.logs('operator'),
    webhook: cluster.larder.logs('webhook'),
    proxy: cluster.larder.logs('proxy'),
    cache: cluster.larder.logs('cache'),
  };
  const texts = Object.entries(sections).map(async ([title, text]) => `## ${title}\n${await text.catch(String)}`);
  const directory = join(tmpdir(), 'larder-diagnostics');
  const file = join(directory, `${name.replaceAll(/\W+/g, '-').slice(0, 100)}.txt`);
  await mkdir(directory, { recursive: true });
  await writeFile(file, (await Promise.all(texts)).join('\n'));
  return file;
}
