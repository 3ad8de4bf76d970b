import { JSONPathEnvironment, type JSONPathQuery, type JSONValue } from 'json-p3';
import { compileRegexp, type Regexp } from '../go/regexp.ts';
import { MAX_DEPTH } from '../go/yaml/yaml.ts';
import { type FinderRule, SHIPPED_RULES } from './custom-resources.ts';
import { CONTAINER_LISTS, POD_PATHS } from './pod.ts';

/** A field that should hold an image, and its value. */
export interface Finding {
  readonly path: readonly (string | number)[];
  readonly value: unknown;
}

const BUILT_IN_GROUP = /^(?:[^/]*|(?:apps|batch|extensions)\/.*)$/;
const jsonPath = new JSONPathEnvironment({ maxRecursionDepth: MAX_DEPTH + 1 });

/** Compiles a JSONPath, which may lack its `$` or be in kubectl's form `{.a.b}`. Throws a `SyntaxError`. */
export function compilePath(text: string): JSONPathQuery {
  const bare = text.trim().replace(/^\{(.*)\}$/s, '$1');
  try {
    return jsonPath.compile(bare.startsWith('$') ? bare : `$${/^[.[]/.test(bare) ? '' : '.'}${bare}`);
  } catch (cause) {
    throw new SyntaxError(`${JSON.stringify(text)} is not a JSONPath: ${(cause as Error).message}`, { cause });
  }
}

export interface FinderOptions {
  /** Documents are not Kubernetes objects, and the rule for the kind `Raw` applies to each. */
  readonly raw?: boolean;
  /** Rules do not apply to built-in kinds, as in reimage. */
  readonly customKindsOnly?: boolean;
}

/** Finds the images in built-in workloads, in lists, and wherever the first rule that matches an object points. */
export class ImageFinder {
  readonly #rules: { kind: Regexp; apiVersion: Regexp; paths: JSONPathQuery[] }[];
  readonly #options: FinderOptions;
  readonly #pathsByKind = new Map<string, readonly JSONPathQuery[]>();

  constructor(rules: readonly FinderRule[] = [], options: FinderOptions = {}) {
    this.#options = options;
    this.#rules = [...rules, ...SHIPPED_RULES].map(({ kind, apiVersion, imageJSONP }) => ({
      kind: compileRegexp(kind),
      apiVersion: compileRegexp(apiVersion),
      paths: imageJSONP.map(compilePath),
    }));
  }

  /** Empty and blank values are left out. OpenShift writes one space until a trigger fills in the image. */
  find(document: unknown): Finding[] {
    const found = this.#options.raw ? this.#byRule(document, 'Raw') : this.#inObject(document, '', '');
    return found.filter(({ value }) =>
      typeof value === 'string' ? value.trim() !== '' : value !== undefined && value !== null,
    );
  }

  /** kubectl takes any object with `items` for a list. The items of a typed list may omit their kind and version. */
  #inObject(object: unknown, impliedKind: string, impliedVersion: string): Finding[] {
    const kind = stringAt(object, 'kind') || impliedKind;
    const apiVersion = stringAt(object, 'apiVersion') || impliedVersion;
    if (!kind) return [];
    const inItems = itemsAt(object, ['items']).flatMap(({ path, value }) =>
      this.#inObject(value, kind.replace(/List$/, ''), apiVersion).map(below(path)),
    );
    if (kind.endsWith('List') && Array.isArray(valueAt(object, ['items']))) return inItems;
    const builtIn = BUILT_IN_GROUP.test(apiVersion);
    const podPath = builtIn ? POD_PATHS.get(kind) : undefined;
    const inPod = podPath ? inPodSpec(object, [...podPath, 'spec']) : [];
    return inPod.concat(
      builtIn && this.#options.customKindsOnly ? [] : this.#byRule(object, kind, apiVersion),
      inItems,
    );
  }

  #byRule(object: unknown, kind: string, apiVersion?: string): Finding[] {
    const key = `${apiVersion}\n${kind}`;
    let paths = this.#pathsByKind.get(key);
    paths ??=
      this.#rules.find((rule) => rule.kind.test(kind) && (apiVersion === undefined || rule.apiVersion.test(apiVersion)))
        ?.paths ?? [];
    this.#pathsByKind.set(key, paths);
    return paths.flatMap((query) =>
      query.query(object as JSONValue).nodes.map(({ location, value }) => ({ path: location, value })),
    );
  }
}

function inPodSpec(object: unknown, spec: Finding['path']): Finding[] {
  const within = (list: string, field: string[]): Finding[] =>
    itemsAt(object, [...spec, list]).map(({ path, value }) => ({
      path: [...path, ...field],
      value: valueAt(value, field),
    }));
  return [...CONTAINER_LISTS.flatMap((list) => within(list, ['image'])), ...within('volumes', ['image', 'reference'])];
}

/** The value at a path in data of unknown shape, or undefined. */
export function valueAt(value: unknown, path: Finding['path']): unknown {
  return path.reduce(
    (parent, step) => (typeof parent === 'object' ? (parent as Record<string, unknown> | null)?.[step] : undefined),
    value,
  );
}

function stringAt(object: unknown, key: string): string {
  const value = valueAt(object, [key]);
  return typeof value === 'string' ? value : '';
}

function itemsAt(object: unknown, path: Finding['path']): Finding[] {
  const items = valueAt(object, path);
  return Array.isArray(items) ? items.map((value: unknown, index) => ({ path: [...path, index], value })) : [];
}

function below(parent: Finding['path']): (finding: Finding) => Finding {
  return (finding) => ({ ...finding, path: [...parent, ...finding.path] });
}
