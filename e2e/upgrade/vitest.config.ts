import { join } from 'node:path';
import { defineConfig } from 'vitest/config';

/** The upgrade test builds and installs two releases, so `make upgrade` runs it apart from the other cluster tests. */
export default defineConfig({
  root: join(import.meta.dirname, '../..'),
  test: {
    include: ['e2e/upgrade/*.test.ts'],
    setupFiles: ['test/support/setup.ts'],
    globalSetup: ['e2e/support/cluster/global-setup.ts'],
    testTimeout: 600_000,
    hookTimeout: 600_000,
    expect: { poll: { timeout: 180_000, interval: 1000 } },
  },
});
