import { detectFormat } from '../../../mirror/formats/detect.ts';
import { SyncInput } from '../../../mirror/formats/format.ts';

export const DIGEST = `sha256:${'ab'.repeat(32)}`;

/** Reads a file of any format as `larder sync` does, into plain data. */
export function read(text: string, auth?: string) {
  const input = new SyncInput(text, 'file');
  const format = detectFormat(input);
  const warnings: string[] = [];
  const options = { warn: (message) => warnings.push(message), auth: auth ? new SyncInput(auth, 'auth') : undefined };
  const file = JSON.parse(JSON.stringify(format.read(input, options)));
  return {
    ...file,
    format: format.name,
    warnings,
    pairs: file.sync.map(({ source, target }) => `${source} > ${target}`),
  };
}
