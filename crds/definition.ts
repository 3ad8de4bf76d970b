/**
 * Helpers for defining custom resources. They replace TypeBox's unions and records, which do not produce the structural
 * schemas that Kubernetes requires.
 */
import { Ajv, type ValidateFunction } from 'ajv';
import Type, { type Static, type TArray, type TSchema, type TString, type TUnsafe } from 'typebox';
import type { Condition } from '../lib/kube/conditions.ts';
import type { KubeObject, Resource } from '../lib/kube/objects.ts';

export const GROUP = 'larder.dev';
export const VERSION = 'v1alpha1';

export interface Column {
  readonly name: string;
  readonly type: 'string' | 'integer' | 'boolean' | 'date';
  readonly jsonPath: string;
  /** With priority 1, kubectl shows the column only under `-o wide`. */
  readonly priority?: 1;
}

export interface KindDescription<Spec extends TSchema, Status extends TSchema> {
  readonly kind: string;
  readonly plural: string;
  readonly shortName: string;
  readonly description: string;
  readonly spec: Spec;
  readonly status: Status;
  /** The columns of `kubectl get`. An Age column is appended to them. */
  readonly columns: readonly Column[];
}

export interface CustomObject<Spec, Status> extends KubeObject {
  spec: Spec;
  status?: Status;
}

/** A cluster-scoped kind with a status subresource. It is also the `Resource` to give to the client. */
export interface Kind<Spec extends TSchema = TSchema, Status extends TSchema = TSchema>
  extends KindDescription<Spec, Status>,
    Resource<CustomObject<Static<Spec>, Static<Status>>> {
  /** Validates a spec against the CRD's schema, and gives the errors that the API server would report. */
  problems(spec: unknown): string[];
}

export function defineKind<Spec extends TSchema, Status extends TSchema>(
  description: KindDescription<Spec, Status>,
): Kind<Spec, Status> {
  let validate: ValidateFunction | undefined;
  return {
    ...description,
    apiVersion: `${GROUP}/${VERSION}`,
    problems(spec) {
      validate ??= new Ajv({
        allErrors: true,
        strict: false,
        formats: { 'date-time': DATE_TIME, int64: true },
      }).compile(description.spec);
      if (validate(spec)) return [];
      return (validate.errors ?? []).map((error) => `spec${error.instancePath.replaceAll('/', '.')} ${error.message}`);
    },
  };
}

const DATE_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/i;

export function Time(description: string): TString {
  return Type.String({ format: 'date-time', description });
}

/** A Go duration with no sign. */
export function Duration(description: string): TString {
  return Type.String({ pattern: '^(([0-9]+([.][0-9]*)?|[.][0-9]+)(ns|us|µs|ms|s|m|h))+$', description });
}

export function OneOf<const Value extends string>(description: string, values: Value[]): TUnsafe<Value> {
  return Type.Unsafe<Value>({ type: 'string', enum: values, description });
}

export function Conditions(description: string): TArray<TUnsafe<Condition>> {
  const condition = Type.Object({
    type: Type.String(),
    status: OneOf('Whether the condition holds.', ['True', 'False', 'Unknown']),
    reason: Type.String(),
    message: Type.String(),
    lastTransitionTime: Time('When the status last changed.'),
    observedGeneration: Type.Optional(Type.Integer({ format: 'int64' })),
  });
  return Type.Array(Type.Unsafe<Condition>(condition), {
    description,
    'x-kubernetes-list-type': 'map',
    'x-kubernetes-list-map-keys': ['type'],
  });
}

export const ObservedGeneration = Type.Integer({
  format: 'int64',
  description: 'The generation of the spec that this status describes.',
});
