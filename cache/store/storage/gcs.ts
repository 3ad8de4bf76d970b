/** Two calls of the JSON API, through Google's library for credentials. Its storage library cannot cancel a call. */
import { readFile } from 'node:fs/promises';
import { type AuthClient, GoogleAuth, JWT } from 'google-auth-library';
import type { Environment } from '../../../lib/oci/http/proxy-env.ts';
import { agentOf, agentsFor, type BucketClient, type Parameters, textOf } from './client.ts';

const SCOPE = 'https://www.googleapis.com/auth/devstorage.read_write';

interface Listing {
  readonly items?: readonly { readonly name: string; readonly size: string; readonly updated: string }[];
  readonly nextPageToken?: string;
}

export async function connect(parameters: Parameters, env: Environment): Promise<BucketClient> {
  const host = env.STORAGE_EMULATOR_HOST || 'https://storage.googleapis.com';
  const endpoint = new URL(host.includes('://') ? host : `http://${host}`);
  const agents = agentsFor(endpoint, env, {});
  const client = await clientOf(parameters, { agent: (url) => agentOf(agents, url) });
  const objects = `${endpoint.origin}/storage/v1/b/${textOf(parameters.bucket)}/o`;

  return {
    agents,
    batch: 1,
    async list(prefix, pageToken, signal) {
      const params = { prefix, fields: 'items(name,size,updated),nextPageToken', ...(pageToken && { pageToken }) };
      const { data } = await client.request<Listing>({ url: objects, params, signal, retry: true });
      return {
        objects: (data.items ?? []).map(({ name, size, updated }) => ({
          name,
          size: Number(size),
          modified: new Date(updated),
        })),
        next: data.nextPageToken,
      };
    },
    async remove(names, signal) {
      const validateStatus = (status: number): boolean => status < 300 || status === 404;
      for (const name of names) {
        const url = `${objects}/${encodeURIComponent(name)}`;
        await client.request({ url, method: 'DELETE', validateStatus, signal, retry: true });
      }
    },
  };
}

async function clientOf(
  { keyfile, credentials }: Parameters,
  transporterOptions: AuthClient['transporter']['defaults'],
): Promise<AuthClient> {
  const file = textOf(keyfile);
  const key = (file ? JSON.parse(await readFile(file, 'utf8')) : credentials) as Parameters | undefined;
  if (!key) return new GoogleAuth({ scopes: SCOPE, clientOptions: { transporterOptions } }).getClient();
  const [email, privateKey, tokenUrl] = [key.client_email, key.private_key, key.token_uri].map(textOf);
  const client = new JWT({ email, key: privateKey, scopes: SCOPE, transporterOptions });
  // Distribution asks for tokens where the key says, and this library has no setting for that.
  client.transporter.interceptors.request.add({
    resolved: async (request) =>
      tokenUrl && request.url.pathname.endsWith('/token') ? { ...request, url: new URL(tokenUrl) } : request,
  });
  return client;
}
