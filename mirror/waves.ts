import type { Reference } from '../lib/oci/reference.ts';
import type { Task } from './compile.ts';

/** Records the last wave that accessed each registry, repository or tag. */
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
  // Only a tag can be told apart from the rest of its repository.
  return step.type === 'image' && tag && !digest ? [registry, repository, tag] : [registry, repository];
}

/**
 * Sorts steps into waves whose members can run together with the same outcome as one after another: a step comes
 * after every earlier one that writes what it reads or writes, or reads what it writes.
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
