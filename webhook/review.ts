import { Ajv, type ValidateFunction } from 'ajv';
import type { Operation } from 'fast-json-patch';
import type { Pod } from '../lib/rewrite/pod.ts';

/** A pod as the API server sent it. It holds more than these fields, and all of it must survive. */
export interface AdmittedPod extends Pod {
  readonly metadata?: Pod['metadata'] & { readonly creationTimestamp?: string; readonly deletionTimestamp?: string };
  readonly status?: { readonly phase?: string };
}

export interface AdmissionRequest {
  readonly uid: string;
  readonly kind?: { readonly kind?: string };
  readonly operation?: string;
  readonly subResource?: string;
  readonly namespace?: string;
  readonly name?: string;
  readonly dryRun?: boolean;
  readonly userInfo?: { readonly username?: string };
  /** The unparsed object, which `parsePod` or `parseBinding` reads. */
  readonly object?: unknown;
  readonly oldObject?: unknown;
}

export interface AdmissionReview {
  readonly apiVersion?: string;
  readonly request: AdmissionRequest;
}

export interface Binding {
  readonly target: { readonly name: string };
}

/** The webhook's response to a request. It has no way to refuse one. */
export interface Mutation {
  readonly patch: readonly Operation[];
  /** Shown to whoever made the request. */
  readonly warnings: readonly string[];
}

export type ReviewHandler = (request: AdmissionRequest) => Promise<Mutation>;

export const UNCHANGED: Mutation = { patch: [], warnings: [] };

// The schemas name only the fields that Larder reads, so that fields of later Kubernetes releases pass.
const string = { type: 'string' };
const boolean = { type: 'boolean' };
const stringMap = { type: 'object', additionalProperties: string };
// Go writes an unset time as null.
const time = { type: 'string', nullable: true };
const object = (properties: object, required: string[] = []): object => ({ type: 'object', properties, required });
const list = (items: object): object => ({ type: 'array', items, nullable: true });
const containers = list(object({ name: string, image: string, imagePullPolicy: string }));

const POD = object({
  metadata: object({
    name: string,
    generateName: string,
    namespace: string,
    labels: stringMap,
    annotations: stringMap,
    ownerReferences: list(object({ kind: string, name: string, uid: string, controller: boolean })),
    creationTimestamp: time,
    deletionTimestamp: time,
  }),
  spec: object({
    containers,
    initContainers: containers,
    ephemeralContainers: containers,
    volumes: list(object({ name: string, image: object({ reference: string, pullPolicy: string }) })),
    imagePullSecrets: list(object({ name: string })),
    hostNetwork: boolean,
    nodeName: string,
    nodeSelector: stringMap,
    priorityClassName: string,
    os: object({ name: string }),
  }),
  status: object({ phase: string }),
});

const REQUEST = object(
  {
    uid: string,
    kind: object({ kind: string }),
    operation: string,
    subResource: string,
    namespace: string,
    name: string,
    dryRun: boolean,
    userInfo: object({ username: string }),
  },
  ['uid'],
);

const ajv = new Ajv();
const isReview = ajv.compile<AdmissionReview>(object({ apiVersion: string, request: REQUEST }, ['request']));
const isPod = ajv.compile<AdmittedPod>(POD);
const isBinding = ajv.compile<Binding>(object({ target: object({ name: string }, ['name']) }, ['target']));

function parse<T>(validate: ValidateFunction<T>, value: unknown, name: string): T {
  if (validate(value)) return value;
  throw new SyntaxError(ajv.errorsText(validate.errors, { dataVar: name }));
}

/** Reads version v1, or v1beta1 which has the same shape. Throws a `SyntaxError` that names the field at fault. */
export function parseReview(body: string): AdmissionReview {
  return parse(isReview, JSON.parse(body), 'review');
}

export function parsePod(value: unknown): AdmittedPod {
  return parse(isPod, value, 'pod');
}

export function parseBinding(value: unknown): Binding {
  return parse(isBinding, value, 'binding');
}

export function formatResponse(review: AdmissionReview, { patch, warnings }: Mutation): string {
  const { apiVersion = 'admission.k8s.io/v1', request } = review;
  const response = {
    uid: request.uid,
    allowed: true,
    ...(patch.length > 0 && { patchType: 'JSONPatch', patch: Buffer.from(JSON.stringify(patch)).toString('base64') }),
    ...(warnings.length > 0 && { warnings: warnings.map((warning) => `Larder: ${warning}`) }),
  };
  return JSON.stringify({ apiVersion, kind: 'AdmissionReview', response });
}
