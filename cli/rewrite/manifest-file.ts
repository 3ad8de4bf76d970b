import { isScalar, LineCounter, type ParsedNode } from 'yaml';
import type { ImageFinder } from '../../lib/rewrite/finder.ts';
import { decodeText, describeFault, encodeLike, type FilePosition, InputError } from '../../lib/service/input.ts';
import { YamlData } from './yaml-data.ts';
import { documentsOf, YamlFault } from './yaml-stream.ts';

/** A stretch of the text that has to be written anew when `image` changes. */
interface Spot {
  readonly image: string;
  readonly start: number;
  readonly end: number;
  /** `text` lies within a scalar. `scalar` is a whole one. `bystander` must go on meaning the old text. */
  readonly kind: 'text' | 'scalar' | 'bystander';
}

/** YAML or JSON manifests, in which images can be replaced while every other byte stays. */
export class ManifestFile {
  /** About objects whose images may have been missed. */
  readonly warnings: string[] = [];
  readonly #bytes: Buffer;
  readonly #name: string;
  readonly #text: string;
  readonly #spots: Spot[] = [];
  readonly #offsets = new Map<string, number>();
  readonly #lines = new LineCounter();

  /** Throws an `InputError` for text that is not YAML, and for an image that is not text. */
  constructor(bytes: Buffer, name: string, finder: ImageFinder) {
    this.#bytes = bytes;
    this.#name = name;
    this.#text = decodeText(bytes, name);
    for (const { index } of this.#text.matchAll(/^|(?<=\n|\r(?!\n))/g)) this.#lines.addNewLine(index);
    try {
      for (const document of documentsOf(this.#text)) this.#search(new YamlData(document), finder);
    } catch (error) {
      throw error instanceof YamlFault ? new InputError(this.#placeAt(error.offset), error.message) : error;
    }
    this.#spots.sort((a, b) => a.start - b.start);
  }

  /** Each distinct image, as it is written. */
  get images(): string[] {
    return [...this.#offsets.keys()];
  }

  /** Where an image first stands. */
  placeOf(image: string): FilePosition {
    return this.#placeAt(this.#offsets.get(image) ?? 0);
  }

  /** The file with these images replaced, in the encoding that it came in. */
  replace(replacements: ReadonlyMap<string, string>): Buffer {
    const pieces: string[] = [];
    let position = 0;
    for (const { image, start, end, kind } of this.#spots) {
      const replacement = replacements.get(image) ?? image;
      if (replacement === image) continue;
      const bare = !/["']/.test(this.#text[start - 1] ?? '');
      const quote = kind !== 'text' || (bare && !isPlain(replacement));
      const text = kind === 'bystander' ? image : replacement;
      pieces.push(this.#text.slice(position, start), quote ? JSON.stringify(text) : text);
      position = end;
    }
    return encodeLike(this.#bytes, pieces.join('') + this.#text.slice(position));
  }

  #search(data: YamlData, finder: ImageFinder): void {
    const images = new Map<ParsedNode, string>();
    for (const { path, value, unknownKind } of finder.find(data.value)) {
      const node = data.nodeAt(path);
      if (!node || typeof value !== 'string') {
        throw new InputError({ ...this.#placeAt(node?.range[0] ?? 0), path }, 'an image must be text');
      }
      if (unknownKind === undefined) images.set(node, value.trim());
      else this.#warnOfKind(unknownKind, node);
    }
    for (const [node, image] of images) {
      if (!this.#offsets.has(image)) this.#offsets.set(image, node.range[0]);
      const target = data.targetOf(node);
      // An alias of an image follows its anchor. An alias of anything else, such as a name, has to leave it.
      if (!target || !images.has(target)) this.#spots.push(this.#spotOf(node, image));
      for (const { range } of data.aliasesOf(node).filter((alias) => !images.has(alias))) {
        this.#spots.push({ image, start: range[0], end: range[1], kind: 'bystander' });
      }
    }
  }

  #warnOfKind(kind: string, { range }: ParsedNode): void {
    const warning = `no rule covers the kind ${JSON.stringify(kind)}, so its containers are passed over`;
    this.warnings.push(describeFault(this.#placeAt(range[0]), warning));
  }

  #spotOf(node: ParsedNode, image: string): Spot {
    const [start, end] = node.range;
    const written = this.#text.slice(start, end);
    const index = isScalar(node) ? written.lastIndexOf(image) : -1;
    if (index >= 0) return { image, start: start + index, end: start + index + image.length, kind: 'text' };
    // An alias, or a scalar with escapes.
    return { image, start, end: start + written.trimEnd().length, kind: 'scalar' };
  }

  #placeAt(offset: number): FilePosition {
    return { file: this.#name, line: this.#lines.linePos(offset).line };
  }
}

/** Whether a reference reads back as text without quotes. An IPv6 host would not, nor `1:20` in YAML 1.1. */
function isPlain(image: string): boolean {
  return !/[[\]]|^(?:[\d_.:]+|true|false|yes|no|on|off|null|y|n)$/.test(image);
}
