import type { Digest } from '../lib/oci/digest.ts';

export const OUTCOMES = ['copied', 'unchanged', 'stale', 'planned', 'left', 'skipped', 'failed'] as const;

/**
 * What happened to an image. `stale` means that a check would have copied it, and `planned` that a plan chose it.
 * `left` means that the target has other content, which the step keeps. `skipped` is not a failure: a filter left it
 * out, or a listing found an image in schema 1.
 */
export type Outcome = (typeof OUTCOMES)[number];

/** What became of one image, or of a step that failed before it had any. */
export interface Result {
  /** The step's position in `sync`, from 0. */
  readonly step: number;
  readonly name?: string;
  /** The source's full, normalised reference. `target` has the same form. */
  readonly source: string;
  readonly target: string;
  readonly outcome: Outcome;
  readonly sourceDigest?: Digest;
  /** The digest at the target. It differs from the source's when platforms were left out. */
  readonly targetDigest?: Digest;
  /** What the target tag held before, when that was something else. */
  readonly previousDigest?: Digest;
  readonly backup?: string;
  readonly platforms?: readonly string[];
  readonly uploadedBytes?: number;
  /** Why the image failed or was skipped. */
  readonly message?: string;
}

export interface Report {
  /** The entries are in the order of the steps. */
  readonly results: readonly Result[];
  readonly counts: Readonly<Record<Outcome, number>>;
  readonly warnings: readonly string[];
  readonly uploadedBytes: number;
  readonly durationMs: number;
  /** A signal ended the run early. */
  readonly interrupted: boolean;
  /** Nothing failed, and the run was not interrupted. */
  readonly ok: boolean;
}

export function summarize(
  results: readonly Result[],
  run: Pick<Report, 'warnings' | 'durationMs' | 'interrupted'>,
): Report {
  const counts = { copied: 0, unchanged: 0, stale: 0, planned: 0, left: 0, skipped: 0, failed: 0 };
  for (const { outcome } of results) counts[outcome] += 1;
  const uploadedBytes = results.reduce((sum, result) => sum + (result.uploadedBytes ?? 0), 0);
  return { ok: counts.failed === 0 && !run.interrupted, counts, uploadedBytes, ...run, results };
}
