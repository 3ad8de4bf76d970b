import { compareNumbers, compareVersions, type Grammar, parseVersion, type Version } from './version.ts';

type Test = (version: Version) => boolean;

const ORDERS: Readonly<Record<string, (order: number) => boolean>> = {
  '': (order) => order === 0,
  '=': (order) => order === 0,
  '==': (order) => order === 0,
  '!': (order) => order !== 0,
  '!=': (order) => order !== 0,
  '<': (order) => order < 0,
  '<=': (order) => order <= 0,
  '=<': (order) => order <= 0,
  '>': (order) => order > 0,
  '>=': (order) => order >= 0,
  '=>': (order) => order >= 0,
};

interface Rules {
  readonly operators: readonly string[];
  readonly example: string;
  /** Splits a range into alternatives, and each into terms that must all hold. */
  split(text: string): string[][];
  /** Builds the test for one term, or returns undefined when the operand is not a version. */
  term(operator: string, operand: string): Test | undefined;
}

const RULES: Record<Grammar, Rules> = {
  regclient: {
    operators: ['', '=', '<', '<=', '>', '>=', '^', '~'],
    example: '">=1.2 <2" or "^1.2", with no wildcard, comma, "||" or space after an operator',
    split: (text) => [text.split(' ')],
    term: regclientTerm,
  },
  blang: {
    operators: ['', '=', '==', '!', '!=', '<', '<=', '>', '>='],
    example: '">=1.2.0 <2.0.0 || 3.x", with three numbers or an x, and no ^ or ~',
    split: (text) => alternatives(text),
    term: blangTerm,
  },
  masterminds: {
    operators: ['', '=', '!=', '<', '<=', '=<', '>', '>=', '=>', '^', '~', '~>'],
    example: '">=1.2, <2 || ~3.1" or "1.2 - 1.4"',
    split: (text) => alternatives(text.replace(/, ?/g, ' ').replace(/(^| )(\S+) - (\S+)/g, '$1>=$2 <=$3')),
    term: mastermindsTerm,
  },
};

/** Reads a version range, and returns its test for tags. A tag that is no version fails it. Throws a `SyntaxError`. */
export function parseRange(grammar: Grammar, text: string): (tag: string) => boolean {
  const rules = RULES[grammar];
  const tests = rules.split(text.trim().replace(/\s+/g, ' ')).map((terms) =>
    terms.map((term) => {
      const operator = /^[<>=!^~]*/.exec(term)?.[0] ?? '';
      const test = rules.operators.includes(operator) && rules.term(operator, term.slice(operator.length));
      if (test) return test;
      const position = term === text ? '' : `, at ${JSON.stringify(term)}`;
      throw new SyntaxError(
        `${JSON.stringify(text)} is not a version range${position}: write it like ${rules.example}`,
      );
    }),
  );
  return (tag) => {
    const version = parseVersion(grammar, tag);
    return version !== undefined && tests.some((all) => all.every((test) => test(version)));
  };
}

function alternatives(text: string): string[][] {
  return text.split('||').map((all) => all.trim().split(' ').reduce(joinOperator, []));
}

function joinOperator(terms: string[], word: string): string[] {
  const awaitsOperand = /^[<>=!^~]+$/.test(terms.at(-1) ?? '');
  terms.push(awaitsOperand ? terms.pop() + word : word);
  return terms;
}

function ordered(operator: string, order: (version: Version) => number): Test {
  return (version) => ORDERS[operator]?.(order(version)) === true;
}

/**
 * Compares a version with the range of those from `low` up that share its first `fixed` numbers: below, inside or
 * above.
 */
function spanOrder(low: Version, fixed: number): (version: Version) => number {
  const numbers = Array.from({ length: fixed }, (_, at) => (low.numbers[at] ?? 0n) + (at === fixed - 1 ? 1n : 0n));
  const high = { numbers, prerelease: [] };
  return (version) => (compareVersions(version, low) < 0 ? -1 : Number(compareVersions(version, high) >= 0));
}

/** Returns how many numbers a caret range fixes: all up to the first that is not zero. */
function caretWidth({ numbers }: Version, most: number): number {
  return numbers.slice(0, most).findIndex((number) => number > 0n) + 1 || most;
}

function regclientTerm(operator: string, operand: string): Test | undefined {
  const bound = parseVersion('regclient', operand);
  if (!bound) return undefined;
  if (operator === '^') return ordered('=', spanOrder(bound, caretWidth(bound, 3)));
  if (operator === '~') return ordered('=', spanOrder(bound, 2));
  return ordered(operator, (version) => compareVersions(version, bound));
}

function blangTerm(operator: string, operand: string): Test | undefined {
  const stem = /^(\d+(?:\.\d+)?)\.x(?:\.x)?$/.exec(operand)?.[1];
  const bound = parseVersion('blang', stem ?? operand);
  if (bound && stem) return ordered(operator, spanOrder(bound, bound.numbers.length));
  if (bound?.numbers.length !== 3 || operand.startsWith('v')) return undefined;
  return ordered(operator, (version) => compareVersions(version, bound));
}

/**
 * Builds a term's test by the rules of Masterminds/semver. Numbers that are left out or written as x match anything,
 * and a prerelease passes only a term that names one.
 */
function mastermindsTerm(operator: string, operand: string): Test | undefined {
  const [, stem = '', suffix = ''] = /^v?((?:\d+|[xX*])(?:\.(?:\d+|[xX*])){0,2})([-+].*)?$/.exec(operand) ?? [];
  const given = stem.replace(/\.?[xX*].*/, '');
  const bound = stem ? parseVersion('masterminds', (given || '0') + suffix) : undefined;
  if (!bound) return undefined;
  const count = given ? bound.numbers.length : 0;
  const within =
    (fixed: number) =>
    (version: Version): number =>
      compareVersions(version, bound) < 0 ? -1 : compareNumbers(version, bound, fixed);

  let test: Test;
  if (operator === '^') test = ordered('=', within(caretWidth(bound, count)));
  else if (operator.startsWith('~')) test = ordered('=', within(Math.min(count, 2)));
  else test = ordered(operator, count === 3 ? (version) => compareVersions(version, bound) : within(count));
  return (version) => (version.prerelease.length === 0 || bound.prerelease.length > 0) && test(version);
}
