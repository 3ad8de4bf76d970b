import { hash } from 'node:crypto';
import { secretPath } from '../lib/admission/registration.ts';
import type { MutatingWebhookConfiguration } from '../lib/kube/resources.ts';

/** The paths that need no secret. The API server posts to `/` for a webhook that has no path. */
const PUBLIC_PATHS = ['/', '/mutate'];

export interface Caller {
  /** Whether the review counts as the API server's. Any other is answered from the rules alone, and has no effect. */
  readonly trusted: boolean;
  /** The registration's webhook that the path is for, if it tells. */
  readonly webhook?: string;
}

/** Tells who is calling from the path of a review. It gives nothing for a path that the webhook does not serve. */
export function callerAt(path: string, registration: MutatingWebhookConfiguration | undefined): Caller | undefined {
  const { metadata, webhooks = [] } = registration ?? {};
  // Until the operator has first written the paths, the API server has nothing to prove itself with.
  if (PUBLIC_PATHS.includes(path))
    return { trusted: webhooks.some(({ clientConfig: { service } }) => lacksPath(service)) };
  const webhook = path.slice(path.lastIndexOf('/') + 1);
  // Hashes are compared, so that the time taken says nothing about the secret.
  const isSecret = metadata?.uid && hash('sha256', path) === hash('sha256', secretPath(metadata.uid, webhook));
  return isSecret ? { trusted: true, webhook } : undefined;
}

function lacksPath(service: { path?: string } | undefined): boolean {
  return !!service && !service.path;
}
