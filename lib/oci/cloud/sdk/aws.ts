// Loaded on first use. In a bundle, `import()` of a CommonJS package itself would give none of its names.
import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import type { ECRClientConfig } from '@aws-sdk/client-ecr';
import type { Environment } from '../../http/proxy-env.ts';

export { ECR } from '@aws-sdk/client-ecr';

/** The SDK heeds no proxy by itself. Its calls to STS inherit this handler, and those to a metadata service do not. */
export function proxiedHandler(proxyEnv: Environment): ECRClientConfig['requestHandler'] {
  return { httpAgent: new HttpAgent({ proxyEnv }), httpsAgent: new HttpsAgent({ proxyEnv }) };
}
