import { isDeepStrictEqual } from 'node:util';
import type { KubeClient } from '../../lib/kube/client.ts';
import { tolerating } from '../../lib/kube/errors.ts';
import { type Secret, Secrets } from '../../lib/kube/resources.ts';

/**
 * Creates a pull secret, or updates it if it differs from `existing`. The caller must have checked that Larder owns it.
 */
export async function savePullSecret(
  client: KubeClient,
  existing: Secret | undefined,
  wanted: Secret,
  signal: AbortSignal,
): Promise<void> {
  if (!existing) {
    // A 409 is harmless: either the webhook wrote the Secret first and the watch will deliver it, or a user's Secret
    // has that name.
    await tolerating([409], client.create(Secrets, wanted, signal));
    return;
  }
  const next = { ...existing, data: wanted.data, metadata: { ...existing.metadata, ...wanted.metadata } };
  if (!isDeepStrictEqual(next, existing)) await client.replace(Secrets, next, signal);
}
