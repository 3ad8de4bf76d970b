/** Bundles each process into dist/, and writes bin/larder. */
import { chmod, copyFile, mkdir, rm } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { type BuildOptions, build, type Plugin } from 'esbuild';

const PROCESSES = { larder: 'cli', proxy: 'proxy', cache: 'cache', webhook: 'webhook', operator: 'operator' };
const root = join(import.meta.dirname, '..');

/**
 * Google's SDK reads a named export from a dynamic import of this CommonJS package. esbuild's chunk for it would have
 * only a default export, so this plugin re-exports the name.
 */
const namedProxyAgent: Plugin = {
  name: 'named-proxy-agent',
  setup(bundler) {
    bundler.onResolve({ filter: /^https-proxy-agent$/ }, ({ kind, path, resolveDir }) =>
      kind === 'dynamic-import' ? { path, namespace: 'named', pluginData: resolveDir } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: 'named' }, ({ path, pluginData }) => ({
      contents: `export { HttpsProxyAgent } from '${path}';`,
      resolveDir: String(pluginData),
    }));
  },
};

/**
 * Importing a built-in module evaluates all its exports, which loads the lazy ones, including Node's own copy of
 * undici. This plugin reads only the exports in use, from `process.getBuiltinModule`. Each importer gets a module of
 * its own, because a shared one would become a chunk, and every chunk adds to the start-up.
 */
const lazyBuiltins: Plugin = {
  name: 'lazy-builtins',
  setup(bundler) {
    bundler.onResolve({ filter: /^node:/ }, ({ kind, path, importer }) =>
      kind === 'import-statement' ? { path, namespace: 'builtin', suffix: `?${relative(root, importer)}` } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: 'builtin' }, ({ path }) => {
      const builtin = `process.getBuiltinModule('${path}')`;
      const exported = (name: string, value: string): string =>
        `const _${name} = /* @__PURE__ */ (() => ${value})(); export { _${name} as ${name} };`;
      const named = Object.keys(process.getBuiltinModule(path) ?? {}).map((name) =>
        exported(name, `${builtin}.${name}`),
      );
      return { contents: [exported('default', builtin), ...named].join('\n') };
    });
  },
};

/**
 * undici's index evaluates fetch, WebSocket, its caches and its mocks, which is a fifth of a command's start-up. This
 * plugin gives the registry client only the two agents, and adds their methods as the index does.
 */
const undiciAgents: Plugin = {
  name: 'undici-agents',
  setup(bundler) {
    bundler.onResolve({ filter: /^undici$/ }, ({ path, importer }) =>
      importer === join(root, 'lib/oci/http/transport.ts') ? { path, namespace: 'agents' } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: 'agents' }, () => ({
      contents: `
        import api from 'undici/lib/api/index.js';
        import Dispatcher from 'undici/lib/dispatcher/dispatcher.js';
        export { default as Agent } from 'undici/lib/dispatcher/agent.js';
        export { default as ProxyAgent } from 'undici/lib/dispatcher/proxy-agent.js';
        Object.assign(Dispatcher.prototype, api);`,
      resolveDir: root,
    }));
  },
};

export const BUNDLING: BuildOptions = {
  bundle: true,
  splitting: true,
  minify: true,
  keepNames: true,
  // Licence notices go in a separate file, as one non-ASCII character doubles the memory that V8 uses for a source.
  legalComments: 'linked',
  format: 'esm',
  platform: 'node',
  target: 'node24',
  // Dependencies written in CommonJS still call require.
  banner: {
    js: "import{createRequire as __createRequire}from'node:module';const require=__createRequire(import.meta.url);",
  },
  plugins: [namedProxyAgent, lazyBuiltins, undiciAgents],
  logLevel: 'warning',
};

if (import.meta.main) {
  await rm(join(root, 'dist'), { recursive: true, force: true });
  // Each process is bundled separately, so that none loads a chunk that holds another's code.
  await Promise.all(
    Object.entries(PROCESSES).map(([name, directory]) =>
      build({
        ...BUNDLING,
        absWorkingDir: root,
        entryPoints: { [name]: `${directory}/main.ts` },
        outdir: 'dist',
        chunkNames: `${name}/[name]-[hash]`,
      }),
    ),
  );
  await mkdir(join(root, 'bin'), { recursive: true });
  await copyFile(join(root, 'scripts/launcher.sh'), join(root, 'bin/larder'));
  await chmod(join(root, 'bin/larder'), 0o755);
}
