/** What the last canary pull showed about a node. It is kept on the node's proxy pod, so a new proxy starts without one. */
import type { Pod } from '../../lib/kube/resources.ts';

const STATE = 'larder.dev/mirror';
const CHECKED_AT = 'larder.dev/mirror-checked-at';
const MESSAGE = 'larder.dev/mirror-message';

/** `Inert`: the runtime did not ask the proxy. `Unknown`: the canary pod could not be run. */
export const MIRROR_STATES = ['Active', 'Inert', 'Unknown'] as const;

export interface MirrorResult {
  readonly state: (typeof MIRROR_STATES)[number];
  /** When the canary ran, in ISO 8601. */
  readonly checkedAt: string;
  readonly message?: string;
}

export function mirrorResultOf({ metadata: { annotations = {} } }: Pod): MirrorResult | undefined {
  const state = MIRROR_STATES.find((each) => each === annotations[STATE]);
  const { [CHECKED_AT]: checkedAt = '', [MESSAGE]: message } = annotations;
  return state && Date.parse(checkedAt) ? { state, checkedAt, message } : undefined;
}

/** The merge patch that records a result. Without a result it clears the last, which asks the operator for a new one. */
export function mirrorResultPatch(result?: MirrorResult): object {
  const { state = null, checkedAt = null, message = null } = result ?? {};
  return { metadata: { annotations: { [STATE]: state, [CHECKED_AT]: checkedAt, [MESSAGE]: message } } };
}
