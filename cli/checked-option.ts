import { InvalidArgumentError } from 'commander';

/** Lets an option through as text once `parse` has taken it, so that a bad value is bad usage. */
export function checkedBy(parse: (text: string) => unknown): (text: string) => string {
  return (text) => {
    try {
      parse(text);
      return text;
    } catch (error) {
      throw new InvalidArgumentError((error as Error).message);
    }
  };
}
