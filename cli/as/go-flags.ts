import { UsageError } from '../context.ts';

export interface GoFlag {
  /** A switch takes no value, unless it is written `-name=false`. A list may be repeated. */
  readonly type: 'text' | 'switch' | 'list';
  readonly help: string;
  readonly initial?: string | boolean;
}

type Flags = Readonly<Record<string, GoFlag>>;

export type GoFlagValues<Defined extends Flags> = {
  readonly [Name in keyof Defined]: { text: string; switch: boolean; list: string[] }[Defined[Name]['type']];
};

const TRUE = /^(?:1|t|T|true|TRUE|True)$/;
const FALSE = /^(?:0|f|F|false|FALSE|False)$/;

/**
 * Reads arguments as Go's `flag` package does: one dash or two, `-name=value` or `-name value`, and no more flags
 * after the first argument that is none. Returns undefined for `-h` and `-help`. Throws a `UsageError`.
 */
export function parseGoFlags<const Defined extends Flags>(
  args: readonly string[],
  defined: Defined,
): GoFlagValues<Defined> | undefined {
  const values = new Map(Object.entries(defined).map(([name, flag]) => [name, initialOf(flag)]));
  const rest = [...args];
  while (/^-./.test(rest[0] ?? '') && rest[0] !== '--') {
    const [, name = '', attached] = /^--?([^=]*)(?:=(.*))?$/s.exec(rest.shift() ?? '') ?? [];
    const earlier = values.get(name);
    if (earlier === undefined && (name === 'h' || name === 'help')) return undefined;
    values.set(name, nextValue(name, earlier, attached, rest));
  }
  return Object.fromEntries(values) as GoFlagValues<Defined>;
}

export function goUsage(tool: string, defined: Flags): string {
  const lines = Object.entries(defined).map(([name, { type, help, initial }]) => {
    const usual = initial ? ` (default ${JSON.stringify(initial)})` : '';
    return `  -${name}${type === 'switch' ? '' : ' value'}\n      ${help}${usual}\n`;
  });
  return `Usage of ${tool}:\n${lines.join('')}`;
}

type Value = string | boolean | string[];

function initialOf({ type, initial }: GoFlag): Value {
  return initial ?? { text: '', switch: false, list: [] }[type];
}

function nextValue(name: string, earlier: Value | undefined, attached: string | undefined, rest: string[]): Value {
  if (earlier === undefined) throw new UsageError(`flag provided but not defined: -${name}`);
  if (typeof earlier === 'boolean') {
    if (attached === undefined || TRUE.test(attached)) return true;
    if (FALSE.test(attached)) return false;
    throw new UsageError(`-${name} is true or false, not ${JSON.stringify(attached)}`);
  }
  const value = attached ?? rest.shift();
  if (value === undefined) throw new UsageError(`flag needs an argument: -${name}`);
  return Array.isArray(earlier) ? [...earlier, value] : value;
}
