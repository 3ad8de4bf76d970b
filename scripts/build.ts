/** Bundles each process into dist/, and writes bin/larder. */
import { existsSync } from 'node:fs';
import { chmod, copyFile, mkdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { build } from 'esbuild';

const PROCESSES = { larder: 'cli', proxy: 'proxy', cache: 'cache', webhook: 'webhook', operator: 'operator' };
const root = join(import.meta.dirname, '..');

await rm(join(root, 'dist'), { recursive: true, force: true });
// Each is built alone, so that none loads a chunk that holds another's code.
await Promise.all(
  Object.entries(PROCESSES)
    .filter(([, folder]) => existsSync(join(root, folder, 'main.ts')))
    .map(([name, folder]) =>
      build({
        absWorkingDir: root,
        entryPoints: { [name]: `${folder}/main.ts` },
        outdir: 'dist',
        chunkNames: `${name}/[name]-[hash]`,
        bundle: true,
        splitting: true,
        minify: true,
        keepNames: true,
        format: 'esm',
        platform: 'node',
        target: 'node24',
        // Dependencies written in CommonJS still call require.
        banner: {
          js: "import{createRequire as __createRequire}from'node:module';const require=__createRequire(import.meta.url);",
        },
        logLevel: 'warning',
      }),
    ),
);

await mkdir(join(root, 'bin'), { recursive: true });
await copyFile(join(root, 'scripts/launcher.sh'), join(root, 'bin/larder'));
await chmod(join(root, 'bin/larder'), 0o755);
