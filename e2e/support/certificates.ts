import { mkdir } from 'node:fs/promises';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { run } from './program.ts';

export interface CertificateFiles {
  readonly caFile: string;
  readonly certFile: string;
  readonly keyFile: string;
}

export function certificatesIn(folder: string): CertificateFiles {
  return { caFile: join(folder, 'ca.crt'), certFile: join(folder, 'tls.crt'), keyFile: join(folder, 'tls.key') };
}

/** Writes a new authority into `folder`, and a server certificate from it for these names and addresses. */
export async function makeCertificates(folder: string, names = ['localhost', '127.0.0.1']): Promise<CertificateFiles> {
  await mkdir(folder, { recursive: true });
  const openssl = (args: string) =>
    run('openssl', `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 ${args}`.split(' '), {
      cwd: folder,
    });
  const subjects = names.map((name) => `${isIP(name) ? 'IP' : 'DNS'}:${name}`).join(',');
  await openssl('-subj /CN=test-ca -keyout ca.key -out ca.crt');
  await openssl(
    '-subj /CN=test-server -CA ca.crt -CAkey ca.key -keyout tls.key -out tls.crt ' +
      `-addext subjectAltName=${subjects} -addext basicConstraints=CA:FALSE`,
  );
  return certificatesIn(folder);
}
