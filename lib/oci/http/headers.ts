/** Readers for the headers of registries' responses. Each gives undefined for what it cannot read. */

/** The target of a Link header's `rel="next"`. */
export function nextLink(header: string | undefined): string | undefined {
  for (const [, target, parameters = ''] of (header ?? '').matchAll(/<([^<>]*)>([^<]*)/g)) {
    if (/;\s*rel="?next\b/i.test(parameters)) return target;
  }
  return undefined;
}

export function parseCount(header: string | undefined): number | undefined {
  return header !== undefined && /^\d{1,15}$/.test(header) ? Number(header) : undefined;
}

export function parseContentRange(header: string | undefined): { start: number; size: number | undefined } | undefined {
  const [, start, size] = /^bytes (\d{1,15})-\d+\/(\d+|\*)$/.exec(header ?? '') ?? [];
  return start === undefined ? undefined : { start: Number(start), size: parseCount(size) };
}

/** Milliseconds to wait, from seconds or a date. */
export function parseRetryAfter(header: string | undefined, now: number): number | undefined {
  const seconds = parseCount(header);
  if (seconds !== undefined) return seconds * 1000;
  const date = Date.parse(header ?? '');
  return Number.isNaN(date) ? undefined : Math.max(0, date - now);
}

/** Docker Hub's pull quota. */
export interface Quota {
  readonly limit?: number;
  readonly remaining: number;
}

/** Whether so little of a quota is left that it should be saved for pulls: a tenth, or ten where it has no limit. */
export function isQuotaLow(quota: Quota | undefined): boolean {
  return quota !== undefined && quota.remaining <= (quota.limit ? quota.limit / 10 : 10);
}

/** Reads `ratelimit-limit` and `ratelimit-remaining`, which look like `100;w=21600`. */
export function parseQuota(limit: string | undefined, remaining: string | undefined): Quota | undefined {
  const left = parseCount(remaining?.split(';')[0]);
  return left === undefined ? undefined : { limit: parseCount(limit?.split(';')[0]), remaining: left };
}
