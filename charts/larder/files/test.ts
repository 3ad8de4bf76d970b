/// <reference types="node" />
/** What `helm test` runs, in Larder's image. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { inspect } from 'node:util';

const { WEBHOOK, CACHE, PROXY_PORT } = process.env;

async function check(name: string, options: https.RequestOptions, body?: string): Promise<void> {
  const client = options.protocol === 'http:' ? http : https;
  try {
    const request = client.request({ ...options, agent: false, signal: AbortSignal.timeout(20_000) });
    const [response] = (await once(request.end(body), 'response')) as [http.IncomingMessage];
    const answer = await text(response);
    // A registry's 401 asks for a credential, and shows as well as a 200 that it is there.
    if (![200, 401].includes(response.statusCode ?? 0)) throw new Error(`HTTP ${response.statusCode}: ${answer}`);
    process.stdout.write(`ok    ${name}\n`);
  } catch (error) {
    process.stdout.write(`FAIL  ${name}: ${inspect(error).split('\n')[0]}\n`);
    process.exitCode = 1;
  }
}

const review = {
  apiVersion: 'admission.k8s.io/v1',
  kind: 'AdmissionReview',
  request: {
    uid: 'helm-test',
    operation: 'CREATE',
    dryRun: true,
    namespace: 'default',
    kind: { group: '', version: 'v1', kind: 'Pod' },
    resource: { group: '', version: 'v1', resource: 'pods' },
    object: { metadata: { name: 'test' }, spec: { containers: [{ name: 'test', image: 'larder.invalid/probe:1' }] } },
  },
};
// Only the API server holds the CA of the webhook's certificate, which may be an outside issuer's.
const admission = { method: 'POST', path: '/mutate', headers: { 'content-type': 'application/json' } };
await check('webhook', { ...admission, host: WEBHOOK, rejectUnauthorized: false }, JSON.stringify(review));

if (CACHE) {
  const ca = readFileSync('/run/larder/trust/ca.crt');
  await check('cache', { host: CACHE, port: 7443, path: '/v2/', servername: 'larder-cache', ca });
}
if (PROXY_PORT) await check('proxy', { protocol: 'http:', host: 'localhost', port: PROXY_PORT, path: '/v2/' });
