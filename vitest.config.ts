import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

/**
 * Vitest's default leaves one core free, and so runs one file at a time on two cores. Most files mainly wait for
 * servers.
 */
export const maxWorkers = Math.max(2, availableParallelism() - 1);

/** Tests that need Node alone. Those against real programs have their own configuration in e2e/. */
export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    setupFiles: ['test/support/setup.ts'],
    maxWorkers,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 30_000, interval: 20 } },
  },
});
