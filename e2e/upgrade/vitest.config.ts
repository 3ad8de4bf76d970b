import { join } from 'node:path';
import { defineConfig } from 'vitest/config';

const root = join(import.meta.dirname, '../..');
const common = { root, setupFiles: ['test/support/setup.ts'], testTimeout: 600_000, hookTimeout: 600_000 };

/** These tests need the first release's sources, so `make upgrade` runs them apart from the others. */
export default defineConfig({
  root,
  test: {
    projects: [
      {
        test: {
          ...common,
          name: 'rollout',
          include: ['e2e/upgrade/rollout.test.ts'],
          sequence: { groupOrder: 0 },
          expect: { poll: { timeout: 30_000, interval: 250 } },
        },
      },
      {
        test: {
          ...common,
          name: 'cluster',
          include: ['e2e/upgrade/upgrade.test.ts'],
          sequence: { groupOrder: 1 },
          globalSetup: ['e2e/support/cluster/global-setup.ts'],
          expect: { poll: { timeout: 180_000, interval: 1000 } },
        },
      },
    ],
  },
});
