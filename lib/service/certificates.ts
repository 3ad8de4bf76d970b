import { X509Certificate } from 'node:crypto';
import { InputError, readText } from './input.ts';

/** Reads a PEM file of certificates. TLS would pass over a bad one in silence, so each is checked here. */
export async function readCertificates(file: string): Promise<string> {
  const blocks = (await readText(file)).match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g);
  if (!blocks) throw new InputError({ file }, 'it holds no PEM certificate');
  try {
    return blocks.map((block) => new X509Certificate(block.replace(/\s*\n\s*/g, '\n')).toString()).join('');
  } catch (cause) {
    throw new InputError({ file }, `it holds a broken certificate: ${(cause as Error).message}`, { cause });
  }
}
