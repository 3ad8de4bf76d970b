/** Writes manifests with the liberties that people take in YAML. kubectl reads every one of them. */
import type { Random } from './random.ts';

/** Precedes each image in generated text, so that a test knows which bytes may change. */
export const IMAGE_MARK = '\ue000';

export const YAML_TOKENS = [
  ' \t\n\r"\'\\#:,-?[]{}&*!|>%@`~\u0085\u00a0\u2028\ufeff'.split(''),
  ['  ', '\n  ', '\n\n', ': ', '- ', '? ', ' #', '\r\n', '\n---\n', '\n...\n', '---', '&a ', '*a', '<<: ', '!!str '],
  ['|+\n', '>-\n', '|2\n', "''", '\\\n', '\\x41', '[]', '{}'],
].flat();

type Data = string | number | Data[] | { [key: string]: Data };

const TEXTS = [
  ['app:1', 'echo one two', "it's", 'say "so"', 'a: b', 'x # y', '[1, 2]', '{{ x }}', '- z', 'C:\\dir', '*', 'é 🕓'],
  ['one\ntwo\n', 'one\n\n  indented\nthree', 'image: app:1\n', '--flag=a,b', '100%', 'a?b'],
].flat();
const COMMENTS = ['# note', '#note', '# image: app:1', '# "open', '# [ {', "#it's"];

export function generateManifest(random: Random, name: string): string {
  const image = (): string => IMAGE_MARK + random.pick(['app:1', 'a.test/team/app:1.2', 'b.test:5000/x', 'nginx']);
  const some = <T>(make: (index: number) => T): T[] => Array.from({ length: 1 + random.below(2) }, (_, n) => make(n));
  const container = (index: number): Data => ({
    name: `c${index}`,
    ...(random.oneIn(2) && { args: some(() => random.pick(TEXTS)) }),
    image: image(),
    ...(random.oneIn(2) && { env: [{ name: 'image', value: random.pick(TEXTS) }], ports: [{ containerPort: 80 }] }),
  });
  const spec = { ...(random.oneIn(3) && { initContainers: some(container) }), containers: some(container) };
  const metadata = { name, annotations: { image: 'app:1', note: random.pick(TEXTS) } };
  const object = random.pick<Data>([
    { apiVersion: 'v1', kind: 'Pod', metadata, spec },
    { metadata, spec: { template: { spec } }, kind: 'Deployment', apiVersion: 'apps/v1' },
    { apiVersion: 'v1', kind: 'List', items: [{ apiVersion: 'v1', kind: 'Pod', metadata, spec }] },
  ]);
  const opening = random.pick(['', '', '---\n', '# first\n---# note\n', '--- \t# note\n\n', '\n---\n---\n']);
  const closing = random.pick(['', '', '---\n', '...\n', '# last', '...\nnot: [read\n']);
  const writer = new Writer(random);
  const body = random.oneIn(8) ? `${writer.flow(object, 0)}\n` : writer.block(object, random.pick([0, 0, 0, 2]));
  return `# ${name}\n${opening}${body}${closing}`.replaceAll('\n', random.pick(['\n', '\n', '\r\n']));
}

class Writer {
  readonly #random: Random;
  #anchors = 0;

  constructor(random: Random) {
    this.#random = random;
  }

  /** The whole lines of a collection. */
  block(data: Data, indent: number): string {
    const pad = ' '.repeat(indent);
    if (Array.isArray(data)) return data.map((item) => `${this.#gap()}${pad}-${this.#item(item, indent)}`).join('');
    const entries = Object.entries<Data>(data as Record<string, Data>).map(([key, value]) => {
      if (key === 'image' && this.#random.oneIn(4)) return this.#indirect(value, indent);
      if (this.#random.oneIn(30)) return `${pad}? ${key}\n${pad}:${this.#value(value, indent)}`;
      return `${this.#gap()}${pad}${this.#key(key)}:${this.#value(value, indent)}`;
    });
    return entries.join('');
  }

  flow(data: Data, indent: number): string {
    if (typeof data !== 'object') return this.#inline(data, indent, true);
    const space = (): string =>
      this.#random.pick(['', '', ' ', ' ', '\t', this.#newline(), ` ${this.#random.pick(COMMENTS)}${this.#newline()}`]);
    const members = Array.isArray(data)
      ? data.map((item) => this.flow(item, indent))
      : Object.entries(data).map(([key, value]) => {
          const start = this.#random.pick([`${key}: `, `"${key}":`, `'${key}' :\t`, `${key}:${this.#newline()}`]);
          return start + this.flow(value, indent);
        });
    const body = members.map((member) => space() + member).join(',') + this.#random.pick(['', '', ',']) + space();
    return Array.isArray(data) ? `[${body}]` : `{${body}}`;
  }

  /** An image that comes through an alias, a merge or a repeated key, next to one that does not count. */
  #indirect(image: Data, indent: number): string {
    const pad = ' '.repeat(indent);
    const text = JSON.stringify(image);
    const lines = this.#random.pick([
      ['image: app:1', `image: ${text}`],
      [`<<: {image: ${text}}`],
      ['<<: {image: "app:1"}', `image: ${text}`],
      ['image: app:1', `<<: [{image: ${text}}, {image: "app:1"}]`],
      [`<<: &base {image: ${text}}`, 'image: app:1', '<<: *base'],
    ]);
    return lines.map((line) => `${pad}${line}\n`).join('');
  }

  #item(data: Data, indent: number): string {
    if (typeof data !== 'object' || this.#random.oneIn(4)) return this.#value(data, indent);
    const inner = indent + 2 + this.#random.below(3);
    const lines = this.block(data, inner);
    return /^ *[\w"'<?]/.test(lines) ? lines.slice(indent + 1) : `\n${lines}`;
  }

  /** What follows `key:` or `-`, to the end of its last line. */
  #value(data: Data, indent: number): string {
    const random = this.#random;
    const anchor = random.oneIn(12) ? ` &a${this.#anchors++}` : '';
    const end = `${random.pick(['', '', '', '  ', ` ${random.pick(COMMENTS)}`])}\n`;
    const lead = random.pick([' ', ' ', ' ', '   ', `\n${' '.repeat(indent + 1)}`]);
    if (typeof data === 'string' && random.oneIn(5)) return `${anchor} ${this.#blockScalar(data, indent)}`;
    if (typeof data !== 'object') return `${anchor}${lead}${this.#inline(data, indent, false)}${end}`;
    if (random.oneIn(4)) return `${anchor}${lead}${this.flow(data, indent)}${random.oneIn(6) ? '#tight\n' : end}`;
    return `${anchor}${end}${this.block(data, indent + random.below(4) + (Array.isArray(data) ? 0 : 1))}`;
  }

  #blockScalar(text: string, indent: number): string {
    const step = 1 + this.#random.below(3);
    const style = text.includes('\n') ? '|' : this.#random.pick(['|', '>']);
    const chomping = text.endsWith('\n') ? '' : '-';
    const header = style + this.#random.pick([chomping, `${step}${chomping}`, `${chomping}${step}`]);
    const lines = text.trimEnd().split('\n');
    const comment = this.#random.pick(['', '', '#note', ' # app:1']);
    return `${header}${comment}\n${lines.map((line) => `${' '.repeat(indent + step)}${line}\n`).join('')}`;
  }

  #inline(data: string | number, indent: number, inFlow: boolean): string {
    const random = this.#random;
    if (typeof data === 'number') return String(data);
    const tag = random.oneIn(15) ? '!!str ' : '';
    const wrap = (text: string, lineStart: () => string): string =>
      text.replace(/(?<=\w) (?=\w)/g, () => (random.oneIn(2) ? lineStart() : ' '));
    if (/^[\w\ue000][\w:/. -]*$/.test(data) && !data.includes(': ') && !random.oneIn(3)) {
      return tag + wrap(data, () => (inFlow ? this.#newline() : `\n${' '.repeat(indent + 1)}`));
    }
    if (!data.includes('\n') && random.oneIn(2)) {
      return `${tag}'${wrap(data.replaceAll("'", "''"), () => this.#newline())}'`;
    }
    const escaped = JSON.stringify(data).replaceAll("'", random.pick(["'", "\\'"]));
    return tag + wrap(escaped, () => random.pick([this.#newline(), ` \\${this.#newline()}`]));
  }

  #key(key: string): string {
    return this.#random.pick([key, key, key, key, `"${key}"`, `'${key}'`, `${key} `]);
  }

  /** Lines inside quotes or brackets get any indentation, which the specification forbids. */
  #newline(): string {
    return `\n${' '.repeat(this.#random.below(9))}`;
  }

  #gap(): string {
    return this.#random.oneIn(10) ? `${this.#random.pick(['', ' ', ...COMMENTS])}\n` : '';
  }
}
