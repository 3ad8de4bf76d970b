import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { inputOf, type Plan } from './plan.ts';

const HANG_SECONDS = 30;
const HEAP_MB = 256;

export interface FuzzResult {
  readonly inputs: number;
  readonly failure?: { readonly input: string; readonly error: unknown };
}

/** Runs a plan until it ends, or until an input makes the parser crash, hang, run slowly or exhaust its heap. */
export async function fuzz(plan: Plan): Promise<FuzzResult> {
  const progress = new Int32Array(new SharedArrayBuffer(4));
  const worker = new Worker(new URL('worker.ts', import.meta.url), {
    workerData: { plan, progress },
    resourceLimits: { maxOldGenerationSizeMb: HEAP_MB },
  });
  const hang = new AbortController();
  let last = -1;
  const watchdog = setInterval(() => {
    if (Atomics.load(progress, 0) === last) hang.abort(new Error(`there was no result for ${HANG_SECONDS} s`));
    last = Atomics.load(progress, 0);
  }, HANG_SECONDS * 1000);
  try {
    const [code] = (await once(worker, 'exit', { signal: hang.signal })) as [number];
    if (code !== 0) throw new Error('the parser left a promise unsettled');
    return { inputs: Atomics.load(progress, 0) + 1 };
  } catch (error) {
    const index = Atomics.load(progress, 0);
    return { inputs: index + 1, failure: { input: inputOf(plan, index), error: hang.signal.reason ?? error } };
  } finally {
    clearInterval(watchdog);
    await worker.terminate();
  }
}
