/** Records as they are stored: a snapshot and journal entries. Every later release must read what this module writes. */
import { Ajv, type ValidateFunction } from 'ajv';
import Type, { type TSchema } from 'typebox';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import { type RepositoryRecord, TABLES, type Table } from '../record.ts';
import type { Cell } from './cells.ts';
import { withBoundedFields } from './referrer-fields.ts';

/** A snapshot is written in the same way in stores of versions 1 and 2. */
const SNAPSHOT_VERSION = 1;
/** The format of a store that has journal entries. */
const JOURNAL_VERSION = 2;

export interface Snapshot {
  readonly record: RepositoryRecord;
  /** When recently changed cells were written, by cell. An older journal entry that turns up later must not win. */
  readonly stamps: ReadonlyMap<string, number>;
}

export interface JournalEntry extends RepositoryName {
  readonly salt: string;
  readonly cells: readonly Cell[];
}

/** The store was written by a later release. Nothing in it may be changed or collected. */
export class NewerFormatError extends Error {
  override readonly name = 'NewerFormatError';
}

const { Array: List, Number: Count, Object: Fields, Optional, String: Text } = Type;
const Digest = Text({ pattern: '^(sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128})$' });
const Size = Count({ minimum: 0 });
/** The range of a JavaScript date. */
const Time = Count({ minimum: 0, maximum: 8.64e15 });
const Visibility = Type.Enum(['public', 'private', 'declared']);
const NAME = { registry: Text(), repository: Text(), salt: Text() };

const ENTRIES: Record<Table, { key: TSchema; value: TSchema; fields?: Record<string, TSchema> }> = {
  grants: { key: Text(), value: Time },
  grantDetails: { key: Text(), value: Fields({ ownerSince: Optional(Time) }) },
  roots: {
    key: Text({ pattern: '^(\\w[\\w.-]{0,127}|sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128})$' }),
    value: Fields({ digest: Digest, storedAt: Time }),
    fields: { pulledAt: Time, publicDigest: Optional(Digest) },
  },
  manifests: {
    key: Digest,
    value: Fields({
      mediaType: Text(),
      size: Size,
      blobs: List(Digest),
      foreign: Optional(List(Digest)),
      children: List(Digest),
      optional: List(Digest),
      subject: Optional(Digest),
      platform: Optional(Text()),
      declared: Optional(Type.Boolean()),
      salvaged: Optional(
        Fields({
          nodes: List(Text()),
          namespaces: List(Text()),
          logins: Optional(Fields({ salt: Text(), namespaces: Type.Record(Text(), Text()) })),
        }),
      ),
      ownerSince: Optional(Time),
    }),
    fields: {
      visibility: Optional(Type.Enum(['public', 'private'])),
      blocked: Optional(Text()),
      searched: Optional(Type.Boolean()),
    },
  },
  blobs: { key: Digest, value: Size },
  garbage: { key: Digest, value: Size },
};

function tableSchema(table: Table): TSchema {
  const { key, value, fields } = ENTRIES[table];
  const schema = Fields(
    {},
    { propertyNames: key, additionalProperties: fields ? { allOf: [value, Fields(fields)] } : value },
  );
  return table === 'grantDetails' || table === 'garbage' ? Optional(schema) : schema;
}

function cellSchemas(table: Table): TSchema[] {
  const { key, value, fields = {} } = ENTRIES[table];
  const cell = { table: Type.Literal(table), key, at: Time };
  return [
    Fields({ ...cell, field: Optional(Type.Never()), value: Optional(value) }),
    ...Object.entries(fields).map(([field, schema]) =>
      Fields({ ...cell, field: Type.Literal(field), value: Optional(schema) }),
    ),
  ];
}

const SnapshotSchema = Fields({
  ...NAME,
  visibility: Optional(Visibility),
  stamps: Optional(Fields({}, { additionalProperties: Time })),
  ...Object.fromEntries(TABLES.map((table) => [table, tableSchema(table)])),
});
const VisibilityCell = Fields({
  table: Type.Literal('record'),
  key: Type.Literal('visibility'),
  at: Time,
  value: Optional(Visibility),
});
const EntrySchema = Fields({ ...NAME, cells: List(Type.Union([VisibilityCell, ...TABLES.flatMap(cellSchemas)])) });

type StoredSnapshot = Omit<RepositoryRecord, Table> &
  Partial<Record<Table, object>> & { stamps?: Record<string, number> };

const ajv = new Ajv({ meta: false, validateSchema: false, messages: false });
const hasVersion = ajv.compile<{ version: number }>(Fields({ version: Count() }));

/** The result is undefined for bytes that do not fit the schema. Fields that the schema does not name are kept. */
function parse<T>(bytes: Buffer, newestVersion: number, fits: ValidateFunction<T>): T | undefined {
  let data: unknown;
  try {
    data = JSON.parse(withBoundedFields(bytes).toString());
  } catch {
    return undefined;
  }
  if (hasVersion(data) && data.version > newestVersion) {
    throw new NewerFormatError(
      `the store has format ${data.version} where this release of Larder reads up to ${newestVersion}`,
    );
  }
  return fits(data) ? data : undefined;
}

export function encodeSnapshot({ record, stamps }: Snapshot): Buffer {
  const tables = TABLES.map((table) => [table, Object.fromEntries(record[table] as Map<string, unknown>)]);
  // `savedAt` gives each write a digest of its own. Distribution does not replace a corrupt blob of the same digest.
  const written = { stamps: Object.fromEntries(stamps), savedAt: Date.now() };
  return Buffer.from(
    JSON.stringify({ version: SNAPSHOT_VERSION, ...record, ...Object.fromEntries(tables), ...written }),
  );
}

export function decodeSnapshot(bytes: Buffer): Snapshot | undefined {
  const data = parse(bytes, SNAPSHOT_VERSION, ajv.compile<StoredSnapshot>(SnapshotSchema));
  if (!data) return undefined;
  const { registry, repository, salt, visibility, stamps = {} } = data;
  const tables = Object.fromEntries(TABLES.map((table) => [table, new Map(Object.entries(data[table] ?? {}))]));
  return {
    record: { registry, repository, salt, visibility, ...(tables as unknown as Pick<RepositoryRecord, Table>) },
    stamps: new Map(Object.entries(stamps)),
  };
}

/** `id` is the entry's name. It gives each entry a digest of its own, as Distribution deletes by digest. */
export function encodeEntry(id: string, { registry, repository, salt, cells }: JournalEntry): Buffer {
  return Buffer.from(JSON.stringify({ version: JOURNAL_VERSION, id, registry, repository, salt, cells }));
}

export function decodeEntry(bytes: Buffer): JournalEntry | undefined {
  return parse(bytes, JOURNAL_VERSION, ajv.compile<JournalEntry>(EntrySchema));
}

/** The content of the format record. */
export function encodeFormat(): Buffer {
  return Buffer.from(JSON.stringify({ version: JOURNAL_VERSION, savedAt: Date.now() }));
}

/** Throws for the format record of a later release. The result is false for one that is damaged. */
export function checkFormat(bytes: Buffer): boolean {
  return parse(bytes, JOURNAL_VERSION, hasVersion) !== undefined;
}
