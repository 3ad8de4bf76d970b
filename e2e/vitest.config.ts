import { join } from 'node:path';
import { defineConfig } from 'vitest/config';
import { maxWorkers } from '../vitest.config.ts';

const root = join(import.meta.dirname, '..');

function project(name: string, seconds: number, more: object) {
  const test = {
    name,
    root,
    include: [`e2e/${name}/**/*.test.ts`],
    setupFiles: ['test/support/setup.ts'],
    testTimeout: seconds * 1000,
    hookTimeout: seconds * 1000,
    expect: { poll: { timeout: (seconds * 1000) / 3, interval: name === 'cluster' ? 250 : 50 } },
    ...more,
  };
  return { test };
}

/** Tests against real programs. The projects run in turn, so that the cluster has the machine to itself. */
export default defineConfig({
  root,
  test: {
    projects: [
      project('programs', 180, { maxWorkers, sequence: { groupOrder: 0 } }),
      project('apiserver', 180, { maxWorkers, sequence: { groupOrder: 0 } }),
      project('cluster', 360, {
        sequence: { groupOrder: 1 },
        fileParallelism: false,
        maxConcurrency: 8,
        globalSetup: ['e2e/support/cluster/global-setup.ts'],
      }),
    ],
  },
});
