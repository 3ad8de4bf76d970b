import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import jsonPatch from 'fast-json-patch';
import { Agent, request } from 'undici';
import { issueCa, issueServer } from '../../operator/certificates/x509.ts';

export function podOf(image: string, { metadata = {}, spec = {}, container = {} } = {}) {
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { name: 'web', ...metadata },
    spec: { containers: [{ name: 'app', image, ...container }], ...spec },
  };
}

export function requestOf(object, more = {}) {
  return { uid: 'u-1', kind: { kind: 'Pod' }, operation: 'CREATE', namespace: 'shop', object, ...more };
}

/** Validates each operation, as the API server does. */
export function patched(pod, patch) {
  return jsonPatch.applyPatch(structuredClone(pod), patch, true).newDocument;
}

/** Writes a certificate for `localhost` from a new CA, and gives that CA. */
export async function writeCertificate(certFile: string, keyFile: string): Promise<string> {
  const ca = await issueCa(Date.now());
  const { certificate, key } = await issueServer(ca, ['localhost'], Date.now());
  mkdirSync(dirname(certFile), { recursive: true });
  writeFileSync(certFile, certificate.toString());
  writeFileSync(keyFile, key);
  return ca.certificate.toString();
}

export interface Address {
  port: number;
  ca: string;
  path?: string;
}

/** One request, on a connection of its own. */
export async function send({ port, ca, path = '/mutate' }: Address, body?, method = 'POST') {
  const dispatcher = new Agent({ connect: { ca, servername: 'localhost' } });
  try {
    const answer = await request(`https://127.0.0.1:${port}${path}`, { method, body, dispatcher });
    return { status: answer.statusCode, headers: answer.headers, text: await answer.body.text() };
  } finally {
    await dispatcher.destroy();
  }
}

/** Posts a review, and gives the answer with the pod that results. */
export async function review(address: Address, pod, more = {}, apiVersion = 'admission.k8s.io/v1') {
  const { text } = await send(address, JSON.stringify({ apiVersion, request: requestOf(pod, more) }));
  const answer = JSON.parse(text);
  const { patch } = answer.response;
  return { answer, pod: patch ? patched(pod, JSON.parse(Buffer.from(patch, 'base64').toString())) : pod };
}
