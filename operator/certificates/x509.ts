// The X.509 library throws on import unless this is loaded first.
import 'reflect-metadata';
import { createPrivateKey, KeyObject, randomBytes, X509Certificate } from 'node:crypto';
import * as x509 from '@peculiar/x509';

const DAY_MS = 86_400_000;
const CA_LIFE_MS = 3650 * DAY_MS;
const SERVER_LIFE_MS = 365 * DAY_MS;
/** How far a certificate is backdated, for peers whose clock is behind. */
const BACKDATE_MS = 3_600_000;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

/** A certificate and its private key. */
export interface KeyPair {
  readonly certificate: X509Certificate;
  /** The private key, in PEM. */
  readonly key: string;
}

/** Returns the key pair, or undefined unless the certificate and the key both parse and belong together. */
export function readKeyPair(certificatePem = '', key = ''): KeyPair | undefined {
  try {
    const certificate = new X509Certificate(certificatePem);
    return certificate.checkPrivateKey(createPrivateKey(key)) ? { certificate, key } : undefined;
  } catch {
    return undefined;
  }
}

export function issuedAt({ validFromDate }: X509Certificate): number {
  return validFromDate.getTime() + BACKDATE_MS;
}

/** Returns the time to renew a certificate, which is after two thirds of its lifetime. */
export function renewAt({ validFromDate, validToDate }: X509Certificate): number {
  return (validFromDate.getTime() + 2 * validToDate.getTime()) / 3;
}

/** Whether `issueServer` can sign with this CA. */
export function canSign({ certificate }: KeyPair): boolean {
  return certificate.ca && certificate.publicKey.asymmetricKeyDetails?.namedCurve === 'prime256v1';
}

export function issueCa(now: number): Promise<KeyPair> {
  // Each CA gets a unique name, so that a client that trusts two of them picks the right one.
  return issue(`CN=larder-ca-${randomBytes(4).toString('hex')}`, [now, now + CA_LIFE_MS], undefined, [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
  ]);
}

export function issueServer(ca: KeyPair, names: readonly string[], now: number): Promise<KeyPair> {
  return issue('CN=larder', [now, now + SERVER_LIFE_MS], ca, [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
    new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
    new x509.SubjectAlternativeNameExtension(names.map((value) => ({ type: 'dns', value }))),
  ]);
}

async function issue(
  subject: string,
  [from, until]: [number, number],
  ca: KeyPair | undefined,
  extensions: x509.Extension[],
): Promise<KeyPair> {
  const keys = await crypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const certificate = await x509.X509CertificateGenerator.create({
    subject,
    issuer: ca ? new x509.X509Certificate(ca.certificate.toString()).subjectName : subject,
    notBefore: new Date(from - BACKDATE_MS),
    notAfter: new Date(until),
    publicKey: keys.publicKey,
    signingKey: ca ? createPrivateKey(ca.key).toCryptoKey(ALGORITHM, false, ['sign']) : keys.privateKey,
    signingAlgorithm: ALGORITHM,
    extensions,
  });
  const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();
  return { certificate: new X509Certificate(certificate.toString('pem')), key };
}
