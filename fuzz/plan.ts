import { Random } from './random.ts';
import { TARGETS } from './targets.ts';

/** A run of one target, which ends after `seconds` or after that many `inputs`. */
export interface Plan {
  readonly target: string;
  readonly seed: number;
  readonly seconds?: number;
  readonly inputs?: number;
}

export function inputOf({ target, seed }: Plan, index: number): string {
  const input = TARGETS[target]?.input(new Random(Math.imul(seed, 0x01000193) + index));
  if (input === undefined)
    throw new Error(`there is no target ${target}; choose among ${Object.keys(TARGETS).join(', ')}`);
  return input;
}
