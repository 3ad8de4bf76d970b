/** A failure as a condition states it. */
export interface Failure {
  readonly reason: string;
  readonly message: string;
}

const LASTING = new Set(['NotFound', 'LoginRefused', 'Rejected', 'Forbidden', 'TooLarge']);

/** Whether the failure may end by itself. */
export function isTransient({ reason }: Failure): boolean {
  return !LASTING.has(reason);
}

/** Keeps the first message for a reason. Later ones differ in ports and times, and would be a write on each retry. */
export function steady(now: Failure, before: Failure | undefined): Failure {
  return before?.reason === now.reason ? before : { reason: now.reason, message: now.message };
}
