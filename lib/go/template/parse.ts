import { scan, type Token } from './scan.ts';
import { TemplateError, type TemplateValue } from './value.ts';

/** An operand of a pipeline. The dot is represented as a variable named `.`. */
export type Term =
  | { readonly kind: 'constant'; readonly value: TemplateValue }
  | { readonly kind: 'variable' | 'function'; readonly name: string }
  | { readonly kind: 'group'; readonly pipeline: Pipeline };

export interface Operand {
  readonly offset: number;
  readonly term: Term;
  readonly fields: readonly string[];
}

export type Command = readonly [Operand, ...Operand[]];
export type Pipeline = readonly Command[];

export interface Action {
  readonly kind: 'action' | 'if' | 'with' | 'range';
  readonly offset: number;
  /** The variables that take the result. */
  readonly names: readonly string[];
  /** Whether the variables are declared with `:=`, and not assigned with `=`. */
  readonly declares: boolean;
  readonly pipeline: Pipeline;
  readonly body: readonly Node[];
  readonly otherwise: readonly Node[];
}

export type Node = Action | { readonly kind: 'text'; readonly offset: number; readonly text: string };

const MAX_DEPTH = 50;
const CONSTANTS = new Map([
  ['true', true],
  ['false', false],
  ['nil', null],
]);
const UNSUPPORTED = new Set(['define', 'template', 'block', 'break', 'continue', 'call', 'html', 'js']);

/** Parses a template, and checks that each function and variable in it exists. */
export function parse(source: string, functions: ReadonlySet<string>): Node[] {
  return new Parser(source, functions).template();
}

class Parser {
  readonly #tokens: readonly Token[];
  readonly #functions: ReadonlySet<string>;
  readonly #variables = ['$'];
  #position = 0;
  #depth = 0;

  constructor(source: string, functions: ReadonlySet<string>) {
    this.#tokens = scan(source);
    this.#functions = functions;
  }

  template(): Node[] {
    const nodes = this.#list();
    if (this.#peek()) this.#fail(`{{${this.#peek(1)?.text}}} has no if, with or range before it`);
    return nodes;
  }

  /** Parses nodes up to the next `{{else` or `{{end`. */
  #list(): Node[] {
    const nodes: Node[] = [];
    for (let token = this.#peek(); token && !this.#is('else', 1) && !this.#is('end', 1); token = this.#peek()) {
      this.#position++;
      const { offset, text } = token;
      nodes.push(token.kind === 'text' ? { kind: 'text', offset, text } : this.#action(offset));
    }
    return nodes;
  }

  #action(offset: number): Action {
    const kind = (['if', 'with', 'range'] as const).find((word) => this.#accept(word)) ?? 'action';
    const outerVariables = this.#variables.length;
    const { names, declares } = this.#assignment(kind === 'range');
    const pipeline = this.#pipeline();
    this.#expect('}}');
    if (declares) this.#variables.push(...names);
    if (kind === 'action') return { kind, offset, names, declares, pipeline, body: [], otherwise: [] };

    const body = this.#nested(() => this.#list());
    const otherwise = this.#nested(() => this.#otherwise(kind, offset));
    this.#variables.length = outerVariables;
    return { kind, offset, names, declares, pipeline, body, otherwise };
  }

  #otherwise(kind: string, offset: number): Node[] {
    let nodes: Node[] = [];
    if (this.#accept('{{', 'else')) {
      // A chained branch ends with the same {{end}}.
      if (kind !== 'range' && this.#is(kind)) return [this.#action(offset)];
      this.#expect('}}');
      nodes = this.#list();
    }
    if (!this.#accept('{{', 'end', '}}')) throw new TemplateError(offset, `this ${kind} has no {{end}}`);
    return nodes;
  }

  #assignment(allowsPair: boolean): Pick<Action, 'names' | 'declares'> {
    const positions = allowsPair && this.#is(',', 1) ? [0, 2] : [0];
    const length = positions.length * 2;
    const declares = this.#is(':=', length - 1);
    const assigns = declares || this.#is('=', length - 1);
    if (!assigns || positions.some((position) => this.#peek(position)?.kind !== 'variable'))
      return { names: [], declares: false };
    const names = positions.map((position) => this.#peek(position)?.text ?? '');
    if (!declares) for (const name of names) this.#variable(name);
    this.#position += length;
    return { names, declares };
  }

  #pipeline(): Pipeline {
    const commands: Command[] = [];
    do {
      const command: [Operand, ...Operand[]] = [this.#operand()];
      while (!this.#is('|') && !this.#is(')') && !this.#is('}}')) {
        if (!this.#peek()?.spaced) this.#unexpected();
        command.push(this.#operand());
      }
      commands.push(command);
    } while (this.#accept('|'));
    return commands;
  }

  #operand(): Operand {
    const token = this.#peek() ?? this.#unexpected();
    const fields = token.kind === 'field' ? [token.text.slice(1)] : [];
    const term = this.#accept('(') ? this.#group() : this.#term(token);
    for (let next = this.#peek(); next?.kind === 'field' && !next.spaced; next = this.#peek()) {
      fields.push(next.text.slice(1));
      this.#position++;
    }
    return { offset: token.offset, term, fields };
  }

  #group(): Term {
    const pipeline = this.#nested(() => this.#pipeline());
    this.#expect(')');
    return { kind: 'group', pipeline };
  }

  #term({ kind, text }: Token): Term {
    let term: Term;
    if (kind === 'string') term = { kind: 'constant', value: text };
    else if (kind === 'number') term = this.#number(text);
    else if (kind === 'variable') term = this.#variable(text);
    else if (kind === 'word') term = this.#word(text);
    else if (kind === 'field' || text === '.') term = { kind: 'variable', name: '.' };
    else this.#unexpected();
    this.#position++;
    return term;
  }

  #number(text: string): Term {
    if (!/^[+-]?(?:0|[1-9]\d{0,14})$/.test(text))
      this.#fail('only whole decimal numbers of up to 15 digits are supported');
    return { kind: 'constant', value: Number(text) };
  }

  #variable(name: string): Term {
    if (!this.#variables.includes(name)) this.#fail(`the variable ${name} is not defined`);
    return { kind: 'variable', name };
  }

  #word(name: string): Term {
    if (CONSTANTS.has(name)) return { kind: 'constant', value: CONSTANTS.get(name) };
    if (UNSUPPORTED.has(name)) this.#fail(`${name} is not supported`);
    if (!this.#functions.has(name)) this.#fail(`there is no function ${name} here`);
    return { kind: 'function', name };
  }

  #nested<T>(read: () => T): T {
    if (++this.#depth > MAX_DEPTH) this.#fail(`it is nested more than ${MAX_DEPTH} deep`);
    const variables = this.#variables.length;
    const result = read();
    this.#variables.length = variables;
    this.#depth--;
    return result;
  }

  #peek(ahead = 0): Token | undefined {
    return this.#tokens[this.#position + ahead];
  }

  #is(text: string, ahead = 0): boolean {
    const token = this.#peek(ahead);
    return token?.text === text && token.kind !== 'string' && token.kind !== 'text';
  }

  #accept(...texts: string[]): boolean {
    const found = texts.every((text, ahead) => this.#is(text, ahead));
    if (found) this.#position += texts.length;
    return found;
  }

  #expect(text: string): void {
    if (!this.#accept(text)) this.#fail(`${text} is missing`);
  }

  #unexpected(): never {
    const token = this.#peek();
    if (token?.kind === 'close') this.#fail('a value is missing');
    this.#fail(`unexpected ${token?.kind === 'string' ? 'string' : token?.text}`);
  }

  #fail(reason: string): never {
    throw new TemplateError((this.#peek() ?? this.#tokens.at(-1))?.offset ?? 0, reason);
  }
}
