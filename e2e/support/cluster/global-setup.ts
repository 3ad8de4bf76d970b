import { clusterDown, clusterUp } from './lifecycle.ts';

/** With LARDER_KEEP_CLUSTER=1, a running cluster is used and left running. `down.ts` takes it down. */
export default async function setup(): Promise<() => Promise<void>> {
  const keep = !!process.env.LARDER_KEEP_CLUSTER;
  const teardown = async () => (keep ? undefined : clusterDown());
  try {
    await clusterUp({ reuse: keep });
  } catch (error) {
    await teardown();
    throw error;
  }
  return teardown;
}
