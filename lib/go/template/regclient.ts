import { goTime, parseGoTime } from './time.ts';
import {
  asText,
  exact,
  isList,
  isTrue,
  kindOf,
  MAX_TEXT_LENGTH,
  type TemplateFunctions,
  type TemplateValue,
} from './value.ts';

/** The functions that regsync and regctl add to Go's, except those in `hostFunctions`. */
export function regclientFunctions(now = (): Date => new Date()): TemplateFunctions {
  const jsonPretty = exact((value) => `${JSON.stringify(value ?? null, null, 2)}\n`);
  return {
    default: exact((fallback, value) => (isTrue(value) ? value : fallback)),
    split: exact((text, separator) => asText(text).split(asText(separator))),
    join: exact(join),
    lower: exact((text) => asText(text).toLowerCase()),
    upper: exact((text) => asText(text).toUpperCase()),
    trimSpace: exact((text) => asText(text).trim()),
    json: exact((value) => `${JSON.stringify(value ?? null)}\n`),
    jsonPretty,
    printPretty: jsonPretty,
    time: exact(() => ({
      Now: exact(() => goTime(now())),
      Parse: exact((layout, text) => parseGoTime(asText(layout), asText(text))),
    })),
  };
}

/** The functions `env` and `file`. Give them only to a template whose author may read this process's environment and files. */
export function hostFunctions(
  env: Readonly<Record<string, string | undefined>>,
  readText: (path: string) => string,
): TemplateFunctions {
  return {
    env: exact((name) => (Object.hasOwn(env, asText(name)) ? (env[asText(name)] ?? '') : '')),
    file: exact((path) => readOrEmpty(() => readText(asText(path)))),
  };
}

/** Reads a file, or returns an empty string if that fails. regsync's users rely on `default "x" (file "optional")`. */
function readOrEmpty(read: () => string): string {
  try {
    return read().trim();
  } catch {
    return '';
  }
}

function join(list: TemplateValue, separator: TemplateValue): string {
  if (!isList(list)) throw new TypeError(`wants a list, not ${kindOf(list)}`);
  if ((list.length - 1) * asText(separator).length > MAX_TEXT_LENGTH) throw new RangeError('makes too long a text');
  return list.map(asText).join(asText(separator));
}
