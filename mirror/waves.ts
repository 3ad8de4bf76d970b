import type { Reference } from '../lib/oci/reference.ts';
import type { Task } from './compile.ts';

/** Remembers the last wave that touched each registry, repository or tag. */
class Touches {
  readonly #whole = new Map<string, number>();
  readonly #part = new Map<string, number>();

  /** The last wave that touched `path`, something around it, or something inside it; -1 if none did. */
  last(path: readonly string[]): number {
    const around = prefixes(path).map((prefix) => this.#whole.get(prefix) ?? -1);
    return Math.max(...around, this.#part.get(path.join(' ')) ?? -1);
  }

  add(path: readonly string[], wave: number): void {
    const raise = (waves: Map<string, number>, key: string): unknown =>
      waves.set(key, Math.max(wave, waves.get(key) ?? -1));
    raise(this.#whole, path.join(' '));
    for (const prefix of prefixes(path)) raise(this.#part, prefix);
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
  const [reads, writes] = [new Touches(), new Touches()];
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
