/**
 * The name of the release's MutatingWebhookConfiguration. The API server calls mutating webhooks in the order of
 * these names, so the prefix lets other mutators see a pod's original images.
 */
export function registrationName(release: string): string {
  return `zzz-${release}`;
}
