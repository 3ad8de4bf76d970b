import { execFileSync } from 'node:child_process';
import { mkdir, readFile, rename, stat, writeFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { digestOf, isDigest, splitDigest } from '../../lib/oci/digest.ts';
import { type Entry, type Layer, makeLayer } from './layer.ts';

const CACHE = join(homedir(), '.cache/larder/layers');

const SYSTEM_FILES: Entry[] = [
  { path: '/tmp', mode: 0o1777 },
  { path: '/etc/passwd', content: 'root:x:0:0::/root:/nonexistent\nlarder:x:65532:65532::/tmp:/nonexistent\n' },
  { path: '/etc/group', content: 'root:x:0:\nlarder:x:65532:\n' },
  { path: '/etc/nsswitch.conf', content: 'hosts: files dns\n' },
  // Distribution reads the CA certificates from this file. Node has the same ones built in.
  { path: '/etc/ssl/certs/ca-certificates.crt', content: `${rootCertificates.join('\n')}\n` },
];

/** Builds the layer with this Node, its shared libraries and Distribution. The layer is cached between builds. */
export async function baseLayer(registry: string): Promise<Layer> {
  const programs = [
    { path: '/usr/local/bin/node', from: process.execPath },
    { path: '/usr/local/bin/registry', from: registry },
    ...librariesOf(process.execPath).map((path) => ({ path, from: path })),
  ];
  const stamps = await Promise.all(programs.map(async ({ path, from }) => [path, await stampOf(from)]));
  const file = join(CACHE, splitDigest(digestOf(JSON.stringify([stamps, SYSTEM_FILES]))).hex);
  const cached = await readCached(file);
  if (cached) return cached;

  const entries = programs.map(async ({ path, from }) => ({ path, mode: 0o755, content: await readFile(from) }));
  const layer = await makeLayer([...SYSTEM_FILES, ...(await Promise.all(entries))]);
  await mkdir(CACHE, { recursive: true });
  await writeFile(`${file}.${process.pid}`, [`${layer.diffId}\n`, layer.compressed]);
  await rename(`${file}.${process.pid}`, file);
  return layer;
}

function librariesOf(program: string): string[] {
  return execFileSync('ldd', [program], { encoding: 'utf8' }).match(/\/\S+(?= \(0x)/g) ?? [];
}

async function stampOf(file: string): Promise<string> {
  const { size, mtimeMs } = await stat(file);
  return `${size}@${mtimeMs}`;
}

/** Reads a cached layer. The file holds its diff ID on one line, and then its compressed bytes. */
async function readCached(file: string): Promise<Layer | undefined> {
  const bytes = await readFile(file).catch(() => Buffer.alloc(0));
  const end = bytes.indexOf('\n');
  const diffId = bytes.subarray(0, end).toString();
  return isDigest(diffId) ? { diffId, compressed: bytes.subarray(end + 1) } : undefined;
}
