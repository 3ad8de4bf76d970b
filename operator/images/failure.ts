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

/**
 * Keeps the earlier message while a failure's reason stays the same. Later messages differ only in ports and times, and
 * would cause a status write on each retry.
 */
export function steady(now: Failure, before: Failure | undefined): Failure {
  return before?.reason === now.reason ? before : { reason: now.reason, message: now.message };
}
