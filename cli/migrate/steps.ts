export const OUTCOMES = ['done', 'planned', 'unchanged', 'skipped', 'failed'] as const;

/** The result of one step of the migration. A dry run reports `planned` where a real run would report `done`. */
export interface Step {
  readonly kind: 'image' | 'access' | 'CachedImage' | 'Repository';
  readonly name: string;
  readonly outcome: (typeof OUTCOMES)[number];
  readonly message?: string;
}

export type Result = Pick<Step, 'outcome' | 'message'>;

/** Calls `make` unless this is a dry run, and returns the step's result. */
export type Change = (message: string, make: () => Promise<unknown>) => Promise<Result>;

export function changeFor(dryRun: boolean | undefined): Change {
  return async (message, make) => {
    if (!dryRun) await make();
    return { outcome: dryRun ? 'planned' : 'done', message };
  };
}
