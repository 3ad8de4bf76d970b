import { compileSteps } from './compile.ts';
import { Creds } from './creds.ts';
import type { SyncFile } from './model.ts';
import type { Templates } from './templates.ts';

/**
 * Returns the file with `creds` merged, defaults applied to each step and templates expanded. It throws if the file is
 * invalid.
 */
export function expandFile(file: SyncFile, templates: Templates, warn: (message: string) => void): SyncFile {
  const { hosts: creds } = Creds.read(file.creds ?? [], templates, warn);
  return { creds, defaults: file.defaults, sync: compileSteps(file, templates, warn).map(({ step }) => step) };
}
