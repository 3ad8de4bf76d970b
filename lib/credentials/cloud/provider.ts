import type { ECRClientConfig } from '@aws-sdk/client-ecr';
import type { TokenCredential } from '@azure/identity';
import type { AuthClient } from 'google-auth-library';
import { messageOf } from '../../base/message.ts';
import type { PasswordCredential } from '../../oci/credential.ts';
import { RegistryError } from '../../oci/errors.ts';
import type { Environment } from '../../oci/http/proxy-env.ts';

export type CloudProvider = 'aws' | 'google' | 'azure';

/** With no identity given, each SDK finds the process's own: its environment, a workload identity, or the machine's. */
export interface CloudOptions {
  readonly awsCredentials?: ECRClientConfig['credentials'];
  /** The JSON text of a service account's key. */
  readonly googleKey?: string;
  readonly googleClient?: AuthClient;
  readonly azureCredential?: TokenCredential;
  /** A URL in place of the provider's own: ECR's API, Google's token endpoint for a key, or the Azure registry. */
  readonly endpoint?: string;
  /** Holds HTTPS_PROXY and NO_PROXY. The default is the process's own, which is what the SDKs read. */
  readonly env?: Environment;
  readonly now?: () => number;
}

export interface IssuedCredential {
  readonly credential: PasswordCredential;
  /** When the credential expires, in milliseconds since the epoch, or undefined when the provider does not say. */
  readonly expiresAt: number | undefined;
}

export const DEADLINE_MS = 30_000;

export const ECR_HOST =
  /^(?<account>\d{12})\.dkr[.-]ecr(?<fips>-fips)?\.(?<region>[a-z0-9-]+)\.(?:amazonaws\.(?:com|com\.cn|eu)|c2s\.ic\.gov|sc2s\.sgov\.gov|cloud\.adc-e\.uk|csp\.hci\.ic\.gov|(?<dualStack>on\.aws|on\.amazonwebservices\.com\.cn))$/;
const GOOGLE_HOST = /^(?:(?:[a-z0-9-]+\.)?gcr\.io|(?:[a-z0-9-]+-)?docker\.pkg\.dev)$/;
const AZURE_HOST = /^(?:[a-z0-9-]+\.)+azurecr\.(?:io|cn|us)$/;

/** The provider that runs a registry, judged by its host name. */
export function cloudOf(registry: string): CloudProvider | undefined {
  if (ECR_HOST.test(registry)) return 'aws';
  if (GOOGLE_HOST.test(registry)) return 'google';
  return AZURE_HOST.test(registry) ? 'azure' : undefined;
}

/** Converts an SDK's error. Only its message is kept, because the error holds the whole request, secrets included. */
export function cloudFailure(attempt: string, error: unknown): RegistryError {
  const { status, $metadata } = Object(error) as { status?: number; $metadata?: { httpStatusCode?: number } };
  const code = status ?? $metadata?.httpStatusCode ?? 0;
  const name = error instanceof Error ? error.name : '';
  const message = `${attempt}: ${messageOf(error)}`;
  if (code === 429 || name === 'ThrottlingException') return new RegistryError('RateLimited', message);
  return new RegistryError(code >= 400 && code < 500 ? 'LoginRefused' : 'Unreachable', message);
}
