/**
 * The name of the release's MutatingWebhookConfiguration. The API server calls mutating webhooks in the order of
 * these names, so the prefix lets other mutators see a pod's original images.
 */
export function registrationName(release: string): string {
  return `zzz-${release}`;
}

/**
 * The path of one of the registration's webhooks. Managed control planes present no client certificate, so a caller
 * proves itself with the registration's UID, which only those know who may read the registration.
 */
export function secretPath(registrationUid: string, webhook: string): string {
  return `/${registrationUid}/${webhook}`;
}

export const NEW_NODES_WEBHOOK = 'new-nodes.larder.dev';
export const OTHER_NODES_WEBHOOK = 'other-nodes.larder.dev';
