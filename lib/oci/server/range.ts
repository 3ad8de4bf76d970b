import type { ByteRange } from '../repository.ts';

/** A range from a start, or the last so many bytes. */
export type RequestedRange = ByteRange | { readonly last: number };

/** Reads a Range header. Several ranges or a malformed one give undefined: HTTP lets a server send it all then. */
export function parseRange(header: string | undefined): RequestedRange | undefined {
  const [, from, to] = /^bytes=\s*(\d{0,15})-(\d{0,15})\s*$/i.exec(header ?? '') ?? [];
  if (!from) return to ? { last: Number(to) } : undefined;
  if (!to) return { start: Number(from) };
  return Number(to) < Number(from) ? undefined : { start: Number(from), end: Number(to) };
}
