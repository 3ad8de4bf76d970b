import { DataFile } from '../../lib/service/input.ts';
import type { SyncFile } from '../model.ts';

/** A file whose format is not known yet. */
export class SyncInput {
  readonly file: string;
  readonly text: string;
  #data: DataFile | undefined;

  constructor(text: string, file: string) {
    this.file = file;
    this.text = text;
  }

  /** As YAML or JSON, parsed once, with numbers as the text that was written. Throws if it is neither. */
  get data(): DataFile {
    this.#data ??= new DataFile(this.text, this.file, { numbersAsText: true, duplicateKeys: true });
    return this.#data;
  }
}

export interface ReadOptions {
  /** The file of `--auth`. */
  readonly auth?: SyncInput;
  readonly warn: (message: string) => void;
}

/** A tool's file. Reading it uses no network and no environment: variables become templates. */
export interface Format {
  /** For `--format`. */
  readonly name: string;
  /** Whether the content looks like this format, valid or not. */
  detect(input: SyncInput): boolean;
  read(input: SyncInput, options: ReadOptions): SyncFile;
}
