import { compileSteps } from './compile.ts';
import { Creds } from './creds.ts';
import type { SyncFile } from './model.ts';
import type { Templates } from './templates.ts';

/** A file as the engine takes it: `creds` merged, defaults laid under each step, and templates run. Throws at a fault. */
export function expandFile(file: SyncFile, templates: Templates, warn: (message: string) => void): SyncFile {
  const { hosts: creds } = Creds.read(file.creds ?? [], templates, warn);
  return { creds, defaults: file.defaults, sync: compileSteps(file, templates, warn).map(({ step }) => step) };
}
