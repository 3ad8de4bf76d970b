import { mutate, type Random } from './random.ts';

export interface Target {
  /** Makes an input from `random` alone, so that a seed and a number reproduce it. */
  input(random: Random): string;
  /** Parses an input. It throws if the parser crashes or breaks an invariant, but not if it refuses the input. */
  run(input: string): void | Promise<void>;
}

/** The length of a long input, at which a parser that takes quadratic time needs seconds. */
const LONG_INPUT = 100_000;

/**
 * Makes inputs from a sample with a few edits. In one input of 50, a short range is then repeated until the input is
 * long.
 */
export function mutated(samples: readonly string[], tokens: readonly string[]): Target['input'] {
  return (random) => {
    let text = random.pick(samples);
    for (let edits = random.below(random.pick([3, 3, 10])); edits > 0; edits--) text = mutate(text, tokens, random);
    if (!random.oneIn(50)) return text;
    const at = random.below(text.length + 1);
    const unit = (random.oneIn(2) && text.slice(at, at + 1 + random.below(12))) || random.pick(tokens);
    return text.slice(0, at) + unit.repeat(LONG_INPUT / unit.length) + text.slice(at);
  };
}

/** The result of `parse`, or undefined if it throws the kind of error with which it refuses input. */
export function unlessRefused<T>(expected: abstract new (...args: never[]) => Error, parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (error instanceof expected) return undefined;
    throw error;
  }
}

/** Rethrows the errors that the runtime raises for a bug. It is for parsers that refuse input with a plain `Error`. */
export function rethrowBug(error: unknown): undefined {
  if (!(error instanceof Error) || [TypeError, RangeError, ReferenceError].some((kind) => error instanceof kind))
    throw error;
  return undefined;
}
