import { mkdir } from 'node:fs/promises';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { run } from './program.ts';

export interface CertificateFiles {
  readonly caFile: string;
  readonly certFile: string;
  readonly keyFile: string;
}

export function certificatesIn(directory: string): CertificateFiles {
  return {
    caFile: join(directory, 'ca.crt'),
    certFile: join(directory, 'tls.crt'),
    keyFile: join(directory, 'tls.key'),
  };
}

/** Writes a new CA into `directory`, and a server certificate that it signs for these names and addresses. */
export async function makeCertificates(
  directory: string,
  names = ['localhost', '127.0.0.1'],
): Promise<CertificateFiles> {
  await mkdir(directory, { recursive: true });
  const openssl = (args: string) =>
    run('openssl', `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 ${args}`.split(' '), {
      cwd: directory,
    });
  const subjects = names.map((name) => `${isIP(name) ? 'IP' : 'DNS'}:${name}`).join(',');
  await openssl('-subj /CN=test-ca -keyout ca.key -out ca.crt');
  await openssl(
    '-subj /CN=test-server -CA ca.crt -CAkey ca.key -keyout tls.key -out tls.crt ' +
      `-addext subjectAltName=${subjects} -addext basicConstraints=CA:FALSE`,
  );
  return certificatesIn(directory);
}
