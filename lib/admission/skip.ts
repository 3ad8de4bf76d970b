/** Why an image does not go through the cache. These are also the values of a metric's label. */
export type SkipReason =
  | 'MirrorPod'
  | 'IgnoredNamespace'
  | 'OptedOut'
  | 'NotSelected'
  | 'Windows'
  | 'SystemPod'
  | 'Streamed'
  | 'RecreateLoop'
  | 'PullPolicy'
  | 'InvalidReference'
  | 'LocalRegistry'
  | 'RegistryDenied'
  | 'RegistryNotMirrored'
  | 'IgnoredImage'
  | 'PullSecret'
  | 'NodeIdentity'
  | 'Restored'
  | 'NamespaceUnknown'
  | 'NoHealthyProxy'
  | 'Placeholder'
  | 'Preloaded'
  | 'OlderOnNode'
  | 'CacheUnreachable'
  | 'CacheCannotServe'
  | 'AdmissionPolicy'
  | 'DryRunFailed';

export interface Skip {
  readonly reason: SkipReason;
  readonly explanation: string;
}

export function skip(reason: SkipReason, explanation: string): Skip {
  return { reason, explanation };
}

export function formatSkip({ reason, explanation }: Skip): string {
  return `${reason}: ${explanation}`;
}

/** Reads what `formatSkip` wrote. Anyone may write an annotation, so the reason can be any word. */
export function parseSkip(text: string | undefined): Skip | undefined {
  const [, reason, explanation = ''] = /^(\w+): (.*)$/s.exec(text ?? '') ?? [];
  return reason ? skip(reason as SkipReason, explanation) : undefined;
}
