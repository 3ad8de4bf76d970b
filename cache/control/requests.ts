/** The shape of each control call's request. Unknown fields pass, since a rollout mixes neighbouring releases. */
import { Ajv } from 'ajv';
import Type, { type TSchema } from 'typebox';
import type { CallName, RequestOf } from '../../lib/control/api.ts';
import { HttpError } from '../../lib/oci/server/http-error.ts';

const { Array: List, Boolean: Flag, Object: Fields, Optional, String: Text } = Type;
const Texts = List(Text());
const Platforms = List(Text({ pattern: '^[^/]+/[^/]+' }));
const Logins = List(Fields({ username: Text(), password: Text() }));
const IMAGE = { image: Text(), logins: Optional(Logins) };

const SCHEMAS: Record<CallName, TSchema> = {
  fill: Fields({ ...IMAGE, platforms: Optional(Platforms), refresh: Optional(Flag()), tentative: Optional(Flag()) }),
  salvage: Fields({
    ...IMAGE,
    digest: Text({ pattern: '^(sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128})$' }),
    namespaces: Texts,
    owners: Optional(List(Fields({ namespace: Text(), credentials: Logins }))),
    platforms: Platforms,
    readers: List(Fields({ node: Text(), address: Text(), ca: Text(), token: Text() })),
  }),
  check: Fields(IMAGE),
  access: Fields(IMAGE),
  images: Fields({ among: Optional(Texts), since: Optional(Text()) }),
  remove: Fields({ image: Text() }),
  publish: Fields({ image: Text(), ifPublic: Optional(Flag()) }),
  claim: Fields({}),
  needs: Fields({
    install: Optional(Text()),
    installedAt: Optional(Text()),
    outagePulls: Optional(Type.Number()),
    keep: Texts,
    known: Texts,
    revisions: Optional(Texts),
    volumeBytes: Optional(Type.Number({ minimum: 0 })),
    platforms: Platforms,
    lastCopies: Optional(Type.Record(Text(), Type.Number())),
    inaccessible: Optional(Texts),
  }),
  collect: Fields({ trigger: Type.Enum(['schedule', 'demand', 'pressure']) }),
  verify: Fields({ start: Optional(Flag()), repair: Optional(Flag()) }),
  pause: Fields({ by: Text(), forMs: Type.Number({ minimum: 0 }) }),
  greet: Fields({ from: Text(), since: Optional(Text()) }),
  records: Fields({ from: Text(), since: Optional(Text()), copied: Optional(Text()) }),
  offer: Fields({ of: Text(), records: List(Fields({ snapshot: Optional(Text()), entries: Optional(Texts) })) }),
  status: Fields({}),
};

const ajv = new Ajv({ meta: false, validateSchema: false });

export function isCallName(name: string): name is CallName {
  return Object.hasOwn(SCHEMAS, name);
}

/** Fails with 400, and names the field, for a body that is not a request of this call. */
export function parseRequest<Name extends CallName>(name: Name, body: Buffer): RequestOf<Name> {
  let request: unknown;
  try {
    request = JSON.parse(body.toString() || '{}');
  } catch {
    // The parser's message would quote the body, which may hold a password.
    throw new HttpError(400, 'INVALID', 'the request is not JSON');
  }
  const fits = ajv.compile<RequestOf<Name>>(SCHEMAS[name]);
  if (fits(request)) return request;
  throw new HttpError(400, 'INVALID', ajv.errorsText(fits.errors, { dataVar: 'request' }));
}
