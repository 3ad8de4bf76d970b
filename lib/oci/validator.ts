import { Ajv, type SchemaObject, type ValidateFunction } from 'ajv';

let ajv: Ajv | undefined;

/** Returns a type guard for a JSON Schema. The schema is compiled on first use, so that commands start quickly. */
export function validator<T>(schema: SchemaObject): (value: unknown) => value is T {
  let validate: ValidateFunction<T> | undefined;
  return (value): value is T => {
    ajv ??= new Ajv({ meta: false, validateSchema: false });
    validate ??= ajv.compile<T>(schema);
    return validate(value);
  };
}
