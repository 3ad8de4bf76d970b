import { InvalidArgumentError } from 'commander';
import { messageOf } from '../lib/service/log.ts';
import { UsageError } from './context.ts';

/** Lets an option through as text once `parse` has taken it, so that a bad value is bad usage. */
export function checkedBy(parse: (text: string) => unknown): (text: string) => string {
  return (text) => {
    try {
      parse(text);
      return text;
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

/** Makes a fault in an argument, or in the value of `flag`, bad usage. */
export function argument<T>(parse: () => T, flag?: string): T {
  try {
    return parse();
  } catch (cause) {
    throw new UsageError(flag ? `${flag}: ${messageOf(cause)}` : messageOf(cause), { cause });
  }
}
