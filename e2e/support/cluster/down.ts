/** Takes down a cluster that was kept, or that an interrupted run left. */
import { clusterDown } from './lifecycle.ts';

await clusterDown();
