import { describeFault, type FilePosition } from '../../lib/service/input.ts';
import { explainFailure } from '../../mirror/failure.ts';

/** A variable of Argo or Tekton, which becomes an image only when the workflow runs. */
export function isPlaceholder(image: string): boolean {
  return /\{\{|\$[({]/.test(image);
}

/** Does the work for all images at once. If any fails, the one error lists them all, each with its cause. */
export async function eachImage<T>(
  images: Iterable<string>,
  placeOf: (image: string) => FilePosition,
  work: (image: string) => T | Promise<T>,
): Promise<Map<string, T>> {
  const all = [...images];
  const outcomes = await Promise.allSettled(all.map(async (image) => work(image)));
  const results = new Map<string, T>();
  const failures: string[] = [];
  for (const [index, outcome] of outcomes.entries()) {
    const image = all[index] ?? '';
    if (outcome.status === 'fulfilled') results.set(image, outcome.value);
    else failures.push(describeFault(placeOf(image), `${JSON.stringify(image)}: ${explainFailure(outcome.reason)}`));
  }
  if (failures.length > 0)
    throw new Error([`${failures.length} of ${all.length} images failed:`, ...failures].join('\n  '));
  return results;
}
