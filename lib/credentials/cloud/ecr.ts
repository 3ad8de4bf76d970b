import type { ECR, ECRClientConfig } from '@aws-sdk/client-ecr';
import { decodeCredential } from '../../oci/credential.ts';
import { formatRepository, type RepositoryName } from '../../oci/reference.ts';
import { type CloudOptions, cloudFailure, DEADLINE_MS, ECR_HOST, type IssuedCredential } from './provider.ts';

export function issueEcrCredential(
  registry: string,
  options: CloudOptions,
  signal: AbortSignal,
): Promise<IssuedCredential> {
  return withEcr(registry, options, async (ecr) => {
    const [answer] = (await ecr.getAuthorizationToken({}, { abortSignal: signal })).authorizationData ?? [];
    const credential = decodeCredential(answer?.authorizationToken ?? '');
    if (!credential) throw new Error('the answer holds no token');
    return { credential, expiresAt: answer?.expiresAt?.getTime() };
  });
}

/**
 * Creates an ECR repository if it is missing, since ECR refuses a push otherwise. It checks first, because a role may
 * lack the right to create one.
 */
export async function ensureEcrRepository(
  name: RepositoryName,
  options: CloudOptions = {},
): Promise<'created' | 'present'> {
  const registryId = ECR_HOST.exec(name.registry)?.groups?.account;
  const call = { abortSignal: AbortSignal.timeout(DEADLINE_MS) };
  try {
    return await withEcr(name.registry, options, async (ecr) => {
      const described = ecr.describeRepositories({ registryId, repositoryNames: [name.repository] }, call);
      if (await succeeds(described, 'RepositoryNotFoundException')) return 'present';
      const created = ecr.createRepository({ registryId, repositoryName: name.repository }, call);
      return (await succeeds(created, 'RepositoryAlreadyExistsException')) ? 'created' : 'present';
    });
  } catch (error) {
    throw cloudFailure(`cannot create ${formatRepository(name)}`, error);
  }
}

/** The API that serves a registry. A dual-stack registry may be on a network that has only IPv6. */
export function ecrApiOf(registry: string): ECRClientConfig {
  const { region, fips, dualStack } = ECR_HOST.exec(registry)?.groups ?? {};
  if (!region) throw new Error('its host is not like ACCOUNT.dkr.ecr.REGION.amazonaws.com');
  return { region, ...(fips && { useFipsEndpoint: true }), ...(dualStack && { useDualstackEndpoint: true }) };
}

async function withEcr<T>(registry: string, options: CloudOptions, use: (ecr: ECR) => Promise<T>): Promise<T> {
  const api = ecrApiOf(registry);
  const { ECR, proxiedHandler } = await import('./sdk/aws.ts');
  const { endpoint, awsCredentials: credentials, env = process.env } = options;
  const where = endpoint ? { region: api.region, endpoint } : api;
  const ecr = new ECR({ ...where, credentials, requestHandler: proxiedHandler(env) });
  try {
    return await use(ecr);
  } finally {
    ecr.destroy();
  }
}

async function succeeds(attempt: Promise<unknown>, expectedFailure: string): Promise<boolean> {
  try {
    await attempt;
    return true;
  } catch (error) {
    if (error instanceof Error && error.name === expectedFailure) return false;
    throw error;
  }
}
