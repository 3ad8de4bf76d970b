import { execFile } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../../support/folder.ts';
import { serve } from '../../../support/http.ts';

test('the SDKs that load on first use work in a split bundle', async () => {
  const { url: endpoint } = await serve((_, response) => {
    const answer = {
      authorizationData: [{ authorizationToken: btoa('AWS:aws') }],
      access_token: 'google',
      expires_in: 3600,
    };
    response.setHeader('content-type', 'application/json').end(JSON.stringify(answer));
  });
  const key = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ type: 'pkcs8', format: 'pem' });
  const options = {
    endpoint,
    awsCredentials: { accessKeyId: 'TESTKEY', secretAccessKey: 'test-secret' },
    googleKey: JSON.stringify({ client_email: 'mirror@project.example', private_key: key }),
  };
  const contents = `
    import { cloudLogin } from './login.ts';
    const options = ${JSON.stringify(options)};
    console.log((await cloudLogin('aws', '123456789012.dkr.ecr.eu-west-1.amazonaws.com', options)()).password);
    console.log((await cloudLogin('google', 'gcr.io', options)()).password);`;
  const outdir = scratchFolder();
  await build({
    stdin: { contents, resolveDir: join(import.meta.dirname, '../../../../lib/oci/cloud') },
    outdir,
    outExtension: { '.js': '.mjs' },
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    banner: { js: "import{createRequire as loader}from'node:module';const require=loader(import.meta.url);" },
  });
  const { stdout } = await promisify(execFile)(process.execPath, [join(outdir, 'stdin.mjs')], {
    env: { HOME: outdir },
  });
  expect(stdout).toBe('aws\ngoogle\n');
});
