import { join } from 'node:path';
import { defineConfig } from 'vitest/config';

/** Spegel is a long build that no other test needs, so `make spegel` runs its tests apart from the others. */
export default defineConfig({
  root: join(import.meta.dirname, '../..'),
  test: {
    include: ['e2e/spegel/*.test.ts'],
    reporters: ['verbose'],
    setupFiles: ['test/support/setup.ts'],
    globalSetup: ['e2e/support/cluster/global-setup.ts'],
    testTimeout: 600_000,
    hookTimeout: 600_000,
    expect: { poll: { timeout: 180_000, interval: 1000 } },
  },
});
