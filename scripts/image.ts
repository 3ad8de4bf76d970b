/** `make image`: Larder's image as an OCI archive, with no Docker. */
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { formatSize } from '../lib/service/size.ts';
import project from '../package.json' with { type: 'json' };
import { archiveImage } from './image/assemble.ts';
import { buildLarderImage } from './image/larder.ts';

const file = process.argv[2] ?? '.larder/image.tar';
const archive = await archiveImage(await buildLarderImage(), `docker.io/library/larder:${project.version}`);
await mkdir(dirname(file), { recursive: true });
await writeFile(file, archive);
process.stdout.write(`${file} holds larder:${project.version} (${formatSize(archive.length)})\n`);
