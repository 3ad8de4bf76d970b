import { formatTime } from './objects.ts';

const MAX_MESSAGE_LENGTH = 1000;

/** A condition as a reconciler computes it, before it gets a transition time. */
export interface ConditionState {
  readonly type: string;
  readonly status: 'True' | 'False' | 'Unknown';
  readonly reason: string;
  readonly message: string;
}

export interface Condition extends ConditionState {
  readonly lastTransitionTime: string;
  readonly observedGeneration?: number;
}

export function condition(type: string, holds: boolean | undefined, reason: string, message: string): ConditionState {
  const status = holds === undefined ? 'Unknown' : holds ? 'True' : 'False';
  return { type, status, reason, message: message.slice(0, MAX_MESSAGE_LENGTH) };
}

export function conditionOf<Entry extends ConditionState>(
  all: readonly Entry[] | undefined,
  type: string,
): Entry | undefined {
  return all?.find((each) => each.type === type);
}

/** Turns `states` into conditions. A condition whose status is the same in `before` keeps its transition time. */
export function toConditions(
  states: readonly ConditionState[],
  before: readonly Condition[] | undefined,
  observedGeneration: number | undefined,
  now: number,
): Condition[] {
  return states.map(({ type, status, reason, message }) => {
    const old = conditionOf(before, type);
    const lastTransitionTime = old?.status === status ? old.lastTransitionTime : formatTime(now);
    return { type, status, reason, message, lastTransitionTime, ...(observedGeneration && { observedGeneration }) };
  });
}
