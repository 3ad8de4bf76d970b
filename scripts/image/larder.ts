import { execFile } from 'node:child_process';
import { readdir, readFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { promisify } from 'node:util';
import { splitDigest } from '../../lib/oci/digest.ts';
import { hostPlatform } from '../../lib/oci/platform.ts';
import project from '../../package.json' with { type: 'json' };
import { checkout, toolsDirectory, toolsScript } from '../paths.ts';
import { assembleImage, type BuiltImage } from './assemble.ts';
import { baseLayer } from './base.ts';
import { type Entry, makeLayer } from './layer.ts';

const run = promisify(execFile);

export interface LarderImage extends BuiltImage {
  /** The version and a hash of the content, so that a changed build rolls the pods and an unchanged one does not. */
  readonly tag: string;
}

/** Builds Larder, and makes its image for this machine's platform from this machine's Node. */
export async function buildLarderImage(labels: Record<string, string> = {}): Promise<LarderImage> {
  if (process.platform !== 'linux') {
    throw new Error("the image is made from this machine's Node, which must be Linux's: use `docker build .` here");
  }
  await run(toolsScript, ['registry']);
  await run(process.execPath, ['scripts/build.ts'], { cwd: checkout });
  const layers = [await baseLayer(join(toolsDirectory, 'registry')), await makeLayer(await bundles())];
  const image = assembleImage(hostPlatform(), layers, {
    User: '65532:65532',
    Env: ['PATH=/usr/local/bin'],
    Entrypoint: ['node', '/app/larder.js'],
    Labels: { 'org.opencontainers.image.version': project.version, ...labels },
  });
  return { ...image, tag: `${project.version}-${splitDigest(image.manifest.digest).hex.slice(0, 12)}` };
}

async function bundles(): Promise<Entry[]> {
  const dist = join(checkout, 'dist');
  const found = await readdir(dist, { recursive: true, withFileTypes: true });
  const files = found.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
  return Promise.all(
    files.sort().map(async (file) => ({ path: join('/app', relative(dist, file)), content: await readFile(file) })),
  );
}
