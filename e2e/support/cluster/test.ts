import { test as base, beforeAll } from 'vitest';
import { Cluster, chooseBackend } from './cluster.ts';
import { saveDiagnostics } from './diagnostics.ts';
import type { TestNamespace } from './namespace.ts';
import type { Upstream } from './upstream.ts';

const backend = await chooseBackend();

/**
 * The cluster handle for hooks and for objects that a file's tests share. Its objects are removed when the file ends.
 */
export const shared = new Cluster(backend);
beforeAll(() => () => shared.close());

interface Fixtures {
  /** A cluster handle whose objects are removed when the test ends. After a failure, diagnostics are saved first. */
  cluster: Cluster;
  /** A new namespace for this test. */
  namespace: TestNamespace;
  /** A new, empty, public registry for this test. */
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
