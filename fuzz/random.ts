/** A seeded source of choices, so that a run can be repeated from its seed. */
export class Random {
  #state: number;

  constructor(seed: number) {
    // Mixing keeps neighbouring seeds from starting with the same choices.
    const mixed = Math.imul(seed ^ (seed >>> 16), 0x85ebca6b);
    this.#state = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35) || 1;
  }

  /** A whole number from 0 up to, but not including, `limit`. The generator is a 32-bit xorshift. */
  below(limit: number): number {
    this.#state ^= this.#state << 13;
    this.#state ^= this.#state >>> 17;
    this.#state ^= this.#state << 5;
    return Math.floor(((this.#state >>> 0) / 2 ** 32) * limit);
  }

  oneIn(count: number): boolean {
    return this.below(count) === 0;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)] as T;
  }
}

/** Makes one random edit: it inserts a token, drops, repeats or moves a range, changes a character, or cuts the text. */
export function mutate(text: string, tokens: readonly string[], random: Random): string {
  const at = random.below(text.length + 1);
  const [before, after] = [text.slice(0, at), text.slice(at)];
  const length = 1 + random.below(random.pick([1, 3, 20]));
  switch (random.below(10)) {
    case 0:
    case 1:
      return before + after.slice(length);
    case 2:
      return before + after.slice(0, length) + after;
    case 3:
      return before + text.slice(random.below(text.length + 1)).slice(0, length) + after;
    case 4:
      return before + String.fromCharCode(random.below(256)) + after.slice(1);
    case 5:
      return random.oneIn(4) ? before : before + random.pick(tokens) + after.slice(length);
    default:
      return before + random.pick(tokens) + after;
  }
}
