import { RegistryError } from '../errors.ts';
import type { CloudOptions, IssuedLogin } from './provider.ts';

/** A token of this scope is good for registries alone, unlike one for Azure's management API. */
const SCOPE = 'https://containerregistry.azure.net/.default';
/** Marks the password as a refresh token. */
const TOKEN_USER = '00000000-0000-0000-0000-000000000000';

/** Swaps an Entra token for the registry's refresh token. */
export async function issueAzureLogin(
  registry: string,
  options: CloudOptions,
  signal: AbortSignal,
): Promise<IssuedLogin> {
  const credential = options.azureCredential ?? new (await import('@azure/identity')).DefaultAzureCredential();
  const entra = await credential.getToken(SCOPE, { abortSignal: signal });
  if (!entra) throw new Error('no identity was found');
  const response = await fetch(new URL('/oauth2/exchange', options.endpoint ?? `https://${registry}`), {
    method: 'POST',
    body: new URLSearchParams({ grant_type: 'access_token', service: registry, access_token: entra.token }),
    redirect: 'error',
    signal,
  });
  const { status } = response;
  const token = fieldOf(await response.text(), 'refresh_token');
  if (!response.ok) throw new RegistryError('Rejected', `the token exchange answered ${status}`, { status });
  if (typeof token !== 'string') throw new Error('the answer holds no token');
  const expiry = fieldOf(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString(), 'exp');
  return {
    login: { username: TOKEN_USER, password: token },
    expiresAt: typeof expiry === 'number' ? expiry * 1000 : undefined,
  };
}

function fieldOf(json: string, name: string): unknown {
  try {
    return (JSON.parse(json) as Record<string, unknown>)[name];
  } catch {
    return undefined;
  }
}
