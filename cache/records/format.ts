/** Records as they are stored. Every later release must be able to read what this writes. */
import type { RepositoryRecord } from './record.ts';

const RECORD_VERSION = 1;
const MAPS = ['grants', 'grantDetails', 'roots', 'manifests', 'blobs'] as const;

/** The store was written by a later release. Nothing in it may be changed or collected. */
export class NewerFormatError extends Error {
  override readonly name = 'NewerFormatError';
}

export function encodeRecord(record: RepositoryRecord): Buffer {
  const maps = MAPS.map((key) => [key, Object.fromEntries(record[key] as Map<string, unknown>)]);
  return Buffer.from(JSON.stringify({ version: RECORD_VERSION, ...record, ...Object.fromEntries(maps) }));
}

/** Undefined for bytes that are not a record. */
export function decodeRecord(bytes: Buffer): RepositoryRecord | undefined {
  try {
    const { version, ...fields }: Record<string, unknown> = {
      grantDetails: {},
      ...(JSON.parse(bytes.toString()) as object),
    };
    if (typeof version === 'number' && version > RECORD_VERSION) {
      throw new NewerFormatError(
        `the store has format ${version}, and this release of Larder reads up to ${RECORD_VERSION}`,
      );
    }
    if (![fields.registry, fields.repository, fields.salt].every((field) => typeof field === 'string'))
      return undefined;
    const maps = MAPS.map((key) => [key, new Map(Object.entries(fields[key] as object))]);
    return { ...fields, ...Object.fromEntries(maps) } as RepositoryRecord;
  } catch (error) {
    if (error instanceof NewerFormatError) throw error;
    return undefined;
  }
}
