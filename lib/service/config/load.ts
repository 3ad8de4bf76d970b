import { Ajv, type ErrorObject, type SchemaValidateFunction, type ValidateFunction } from 'ajv';
import { parseSchedule } from '../../go/cron.ts';
import { parseDuration } from '../../go/duration.ts';
import { compileRegexp } from '../../go/regexp.ts';
import { DataFile, type InputError } from '../input.ts';
import { parseCidr } from '../network.ts';
import { parseSize } from '../size.ts';
import { unknownKey } from '../spelling.ts';
import type { Syntax } from './fields.ts';
import { type Config, ConfigSchema } from './schema.ts';

/** Each throws what is wrong with the text. */
const SYNTAXES: Record<Syntax, (text: string) => unknown> = {
  cidr: parseCidr,
  cron: (text) => text && parseSchedule(text),
  regexp: compileRegexp,
  size: parseSize,
  duration(text) {
    if (parseDuration(text) < 0) throw new SyntaxError('must not be negative');
  },
  platform(text) {
    if (!/^\w+\/\w+(\/[\w.]+)?$/.test(text)) throw new SyntaxError('write a platform like linux/amd64');
  },
};

const checkSyntax: SchemaValidateFunction = (syntax: Syntax, text: string) => {
  try {
    SYNTAXES[syntax](text);
    return true;
  } catch (error) {
    checkSyntax.errors = [{ keyword: 'syntax', message: (error as Error).message, params: {} }];
    return false;
  }
};

let compiled: ValidateFunction<Config> | undefined;

/** Checks a configuration file and fills in the defaults. Throws the first fault, with its line and key. */
export function parseConfig(text: string, file: string): Config {
  compiled ??= new Ajv({ useDefaults: true, coerceTypes: true, verbose: true, meta: false, validateSchema: false })
    .addKeyword({ keyword: 'syntax', type: 'string', validate: checkSyntax })
    .compile<Config>(ConfigSchema);
  const data = new DataFile(text, file);
  const value = withoutNulls(data.value ?? {});
  if (compiled(value)) return value;
  throw explain(data, compiled.errors?.[0]);
}

/** A configuration given as data. With no argument, the defaults. */
export function configOf(value: object = {}): Config {
  return parseConfig(JSON.stringify(value), 'configuration');
}

/** A key with nothing after it means its default. */
function withoutNulls(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutNulls);
  if (typeof value !== 'object' || value === null) return value;
  const entries: [string, unknown][] = Object.entries(value);
  return Object.fromEntries(
    entries.filter(([, item]) => item !== null).map(([key, item]) => [key, withoutNulls(item)]),
  );
}

function explain(data: DataFile, fault: ErrorObject | undefined): InputError {
  const steps = fault?.instancePath.split('/').slice(1) ?? [];
  const path = steps.map((step) => (/^\d+$/.test(step) ? Number(step) : step.replaceAll('~1', '/')));
  if (fault?.keyword === 'additionalProperties') {
    const key = String(fault.params.additionalProperty);
    return data.error([...path, key], unknownKey(key, Object.keys((fault.parentSchema?.properties ?? {}) as object)));
  }
  if (fault?.keyword === 'enum') return data.error(path, `must be one of ${(fault.schema as string[]).join(', ')}`);
  return data.error(path, fault?.message ?? 'is not valid');
}
