import type { V1ObjectMeta, V1OwnerReference } from '@kubernetes/client-node';

/** A generated model as it is on the wire, where times are text. */
export type Wire<Model> = Model extends Date
  ? string
  : Model extends object
    ? { [Key in keyof Model]: Wire<Model[Key]> }
    : Model;

export interface ObjectName {
  readonly name: string;
  /** None for a cluster-scoped object. */
  readonly namespace?: string | undefined;
}

export type Metadata = Wire<V1ObjectMeta> & { name: string };

export interface KubeObject {
  apiVersion?: string;
  kind?: string;
  metadata: Metadata;
}

/** Where the API server keeps a kind. */
export interface Resource<Kind extends KubeObject = KubeObject> {
  readonly apiVersion: string;
  readonly kind: string;
  readonly plural: string;
  /** Never set: it carries the objects' type. */
  readonly type?: Kind;
}

/** `namespace/name`, or the name alone for a cluster-scoped object. */
export function keyOf({ namespace, name }: ObjectName): string {
  return namespace ? `${namespace}/${name}` : name;
}

export function parseKey(key: string): ObjectName {
  const slash = key.indexOf('/');
  return slash < 0 ? { name: key } : { namespace: key.slice(0, slash), name: key.slice(slash + 1) };
}

/** Makes the garbage collector delete an object with `owner`. */
export function ownedBy({ apiVersion, kind }: Resource, owner: Pick<Metadata, 'name' | 'uid'>): V1OwnerReference {
  return { apiVersion, kind, name: owner.name, uid: owner.uid ?? '' };
}

/** A time as the API server stores it, in whole seconds, so that it reads back unchanged. */
export function formatTime(ms: number): string {
  return `${new Date(ms).toISOString().slice(0, -5)}Z`;
}

/** Leases take exactly six decimals. */
export function formatMicroTime(ms: number): string {
  return new Date(ms).toISOString().replace('Z', '000Z');
}

/** The text under one key of a Secret. */
export function secretText(secret: { data?: Record<string, string> } | undefined, key: string): string | undefined {
  const encoded = secret?.data?.[key];
  return encoded === undefined ? undefined : Buffer.from(encoded, 'base64').toString();
}

/** The `data` of a Secret that holds these texts. */
export function secretData(texts: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.entries(texts).map(([key, text]) => [key, Buffer.from(text).toString('base64')]));
}
