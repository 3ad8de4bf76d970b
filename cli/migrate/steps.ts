export const OUTCOMES = ['done', 'planned', 'unchanged', 'skipped', 'failed'] as const;

/** What became of one thing. `planned` is what a dry run would have done. */
export interface Step {
  readonly kind: 'image' | 'access' | 'CachedImage' | 'Repository';
  readonly name: string;
  readonly outcome: (typeof OUTCOMES)[number];
  readonly message?: string;
}

export type Result = Pick<Step, 'outcome' | 'message'>;

/** Makes a change, unless the run is dry. */
export type Change = (message: string, make: () => Promise<unknown>) => Promise<Result>;

export function changeFor(dryRun: boolean | undefined): Change {
  return async (message, make) => {
    if (!dryRun) await make();
    return { outcome: dryRun ? 'planned' : 'done', message };
  };
}
