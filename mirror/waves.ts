import type { Reference } from '../lib/oci/reference.ts';
import type { Task } from './compile.ts';

/**
 * Records the last wave that accessed each registry, repository or tag. A wave is a group of steps that run together.
 */
class AccessLog {
  readonly #exact = new Map<string, number>();
  readonly #descendant = new Map<string, number>();

  /** Returns the last wave that accessed `path`, an ancestor or a descendant, or -1 if none did. */
  last(path: readonly string[]): number {
    const around = prefixes(path).map((prefix) => this.#exact.get(prefix) ?? -1);
    return Math.max(...around, this.#descendant.get(path.join(' ')) ?? -1);
  }

  add(path: readonly string[], wave: number): void {
    const raise = (waves: Map<string, number>, key: string): unknown =>
      waves.set(key, Math.max(wave, waves.get(key) ?? -1));
    raise(this.#exact, path.join(' '));
    for (const prefix of prefixes(path)) raise(this.#descendant, prefix);
  }
}

function prefixes(path: readonly string[]): string[] {
  return path.map((_, at) => path.slice(0, at + 1).join(' '));
}

function extent({ step }: Task, { registry, repository, tag, digest }: Reference): string[] {
  if (step.type === 'registry') return [registry];
  // A step on a single tag touches only that tag. Any other is taken to touch its whole repository.
  return step.type === 'image' && tag && !digest ? [registry, repository, tag] : [registry, repository];
}

/**
 * Groups steps into waves that run in turn, with the same outcome as running the steps in order. When two steps touch
 * the same images and either one writes them, the later step goes in a later wave.
 */
export function inWaves(tasks: readonly Task[]): Task[][] {
  const [reads, writes] = [new AccessLog(), new AccessLog()];
  const waves: Task[][] = [];
  for (const task of tasks) {
    const [source, target] = [extent(task, task.source), extent(task, task.target)];
    const wave = 1 + Math.max(writes.last(source), writes.last(target), reads.last(target));
    reads.add(source, wave);
    writes.add(target, wave);
    (waves[wave] ??= []).push(task);
  }
  return waves;
}
