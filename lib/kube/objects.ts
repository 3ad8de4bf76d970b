import type { V1ObjectMeta, V1OwnerReference } from '@kubernetes/client-node';

/** A model of `@kubernetes/client-node` as it appears in JSON, where timestamps are strings. */
export type Wire<Model> = Model extends Date
  ? string
  : Model extends object
    ? { [Key in keyof Model]: Wire<Model[Key]> }
    : Model;

export interface ObjectName {
  readonly name: string;
  /** A cluster-scoped object has no namespace. */
  readonly namespace?: string | undefined;
}

export type Metadata = Wire<V1ObjectMeta> & { name: string };

export interface KubeObject {
  apiVersion?: string;
  kind?: string;
  metadata: Metadata;
}

/** Identifies a resource type of the Kubernetes API. */
export interface Resource<Kind extends KubeObject = KubeObject> {
  readonly apiVersion: string;
  readonly kind: string;
  readonly plural: string;
  /** This field is never set. It only carries the type of the resource's objects for the compiler. */
  readonly type?: Kind;
}

/** Returns an object's key: `namespace/name`, or the name alone for a cluster-scoped object. */
export function keyOf({ namespace, name }: ObjectName): string {
  return namespace ? `${namespace}/${name}` : name;
}

export function parseKey(key: string): ObjectName {
  const slash = key.indexOf('/');
  return slash < 0 ? { name: key } : { namespace: key.slice(0, slash), name: key.slice(slash + 1) };
}

/** Returns an owner reference, so that Kubernetes deletes the dependent object together with `owner`. */
export function ownedBy({ apiVersion, kind }: Resource, owner: Pick<Metadata, 'name' | 'uid'>): V1OwnerReference {
  return { apiVersion, kind, name: owner.name, uid: owner.uid ?? '' };
}

/** Formats a timestamp in whole seconds, as the API server stores it, so that it reads back unchanged. */
export function formatTime(ms: number): string {
  return `${new Date(ms).toISOString().slice(0, -5)}Z`;
}

/** Formats a MicroTime, as used in Leases. The API server requires exactly six decimals. */
export function formatMicroTime(ms: number): string {
  return new Date(ms).toISOString().replace('Z', '000Z');
}

/** Decodes the value of one key of a Secret. */
export function secretText(secret: { data?: Record<string, string> } | undefined, key: string): string | undefined {
  const encoded = secret?.data?.[key];
  return encoded === undefined ? undefined : Buffer.from(encoded, 'base64').toString();
}

/** Encodes strings as the `data` of a Secret. */
export function secretData(strings: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.entries(strings).map(([key, text]) => [key, Buffer.from(text).toString('base64')]));
}
