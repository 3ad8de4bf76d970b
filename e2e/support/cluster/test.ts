import { test as base, beforeAll } from 'vitest';
import { Cluster, chooseBackend } from './cluster.ts';
import { saveDiagnostics } from './diagnostics.ts';
import type { TestNamespace } from './namespace.ts';
import type { Upstream } from './upstream.ts';

const backend = await chooseBackend();

/** For hooks, and for what a whole file shares. What is made through it goes when the file ends. */
export const shared = new Cluster(backend);
beforeAll(() => () => shared.close());

interface Fixtures {
  /** What is made through it goes when the test ends. A failure saves diagnostics first. */
  cluster: Cluster;
  /** The test's own. */
  namespace: TestNamespace;
  /** The test's own, public and empty. */
  upstream: Upstream;
}

export const test = base.extend<Fixtures>({
  cluster: async ({ task }, use) => {
    await using cluster = new Cluster(backend);
    await use(cluster);
    if (task.result?.errors?.length) console.error(`Diagnostics: ${await saveDiagnostics(cluster, task.name)}`);
  },
  namespace: async ({ cluster }, use) => use(await cluster.namespace()),
  upstream: async ({ cluster }, use) => use(await cluster.upstream()),
});
