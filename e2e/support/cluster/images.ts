import { randomBytes, randomUUID } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { hostPlatform, parsePlatform } from '../../../lib/oci/platform.ts';
import { assembleImage, assembleIndex, type BuiltImage } from '../../../scripts/image/assemble.ts';
import { type Entry, type Layer, makeLayer } from '../../../scripts/image/layer.ts';
import { run } from '../program.ts';

export interface ImageOptions {
  /** Makes an index with an image for each, such as `linux/arm64`. Only this machine's can run. */
  readonly platforms?: readonly string[];
  /** Random bytes in the image's own layer. */
  readonly size?: number;
  /** How many layers of that size it has. */
  readonly layers?: number;
  /** Shares no layer with any other image. */
  readonly ownBase?: boolean;
}

export interface RunnableImage extends BuiltImage {
  /** The content of `/id`, which no other image has. */
  readonly id: string;
}

let busybox: Promise<Entry[]> | undefined;
let sharedBase: Promise<Layer> | undefined;

async function busyboxEntries(): Promise<Entry[]> {
  const applets = (await run('/bin/busybox', ['--list'])).trim().split('\n');
  return [
    { path: '/tmp', mode: 0o1777 },
    { path: '/bin/busybox', mode: 0o755, content: await readFile('/bin/busybox') },
    ...applets.filter((name) => name !== 'busybox').map((name) => ({ path: `/bin/${name}`, link: 'busybox' })),
  ];
}

/** A new image: BusyBox and a layer of its own. It sleeps until it is told to stop. */
export async function runnableImage({
  platforms,
  size = 1024,
  layers = 1,
  ownBase,
}: ImageOptions = {}): Promise<RunnableImage> {
  const id = randomUUID();
  busybox ??= busyboxEntries();
  const base = ownBase ? [] : [await (sharedBase ??= busybox.then((entries) => makeLayer(entries)))];
  const files = [...(ownBase ? await busybox : []), { path: '/id', content: id }];
  // gzip stores random bytes as they are at any level, and takes seconds to find that out for a large layer.
  const ownLayer = () =>
    makeLayer([...files, { path: '/data', content: randomBytes(size) }], size > 20e6 ? 0 : undefined);
  const forPlatform = async (platform = hostPlatform()) =>
    assembleImage(platform, [...base, ...(await Promise.all(Array.from({ length: layers }, ownLayer)))], {
      Env: ['PATH=/bin'],
      Cmd: ['sh', '-c', 'trap exit TERM; while :; do sleep 3600 & wait; done'],
    });
  if (!platforms) return { ...(await forPlatform()), id };
  return { ...assembleIndex(await Promise.all(platforms.map((text) => forPlatform(parsePlatform(text))))), id };
}
