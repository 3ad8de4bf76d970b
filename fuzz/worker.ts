/** Runs one target in a thread of its own, so that the fuzzer survives a hang or an exhausted heap. */
import { workerData } from 'node:worker_threads';
import { inputOf, type Plan } from './plan.ts';
import { TARGETS } from './targets.ts';

/** The processor time after which an input is reported as slow. No input should need a tenth of it. */
const SLOW_MS = 2000;

const { plan, progress } = workerData as { plan: Plan; progress: Int32Array };
const until = performance.now() + (plan.seconds ?? Number.POSITIVE_INFINITY) * 1000;
for (let index = 0; index < (plan.inputs ?? 2 ** 31 - 1) && performance.now() < until; index++) {
  Atomics.store(progress, 0, index);
  const input = inputOf(plan, index);
  const before = process.threadCpuUsage();
  await TARGETS[plan.target]?.run(input);
  const ms = process.threadCpuUsage(before).user / 1000;
  if (ms > SLOW_MS) throw new Error(`${input.length} characters took ${Math.round(ms)} ms`);
}
