import { JSONPathEnvironment, type JSONPathQuery, type JSONValue } from 'json-p3';
import { compileRegexp, type Regexp } from '../go/regexp.ts';
import { MAX_DEPTH, type YamlPath as Path } from '../go/yaml/yaml.ts';
import { type FinderRule, SHIPPED_RULES } from './custom-resources.ts';
import { CONTAINER_LISTS, POD_PATHS } from './pod.ts';

/** A field that should hold an image, and its value. */
export interface Finding {
  readonly path: Path;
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

  get isRaw(): boolean {
    return this.#options.raw ?? false;
  }

  find(document: unknown): Finding[] {
    return [...this.findings(document)];
  }

  /**
   * Yields the image fields of a document, except blank ones. OpenShift writes one space until a trigger fills in the
   * image.
   */
  *findings(document: unknown): Generator<Finding> {
    for (const finding of this.#options.raw
      ? this.#byRule(document, [], 'Raw')
      : this.#inObject(document, [], '', '')) {
      const value = finding.value ?? '';
      if (typeof value !== 'string' || value.trim() !== '') yield finding;
    }
  }

  /**
   * Yields the image fields of an object. kubectl takes any object with `items` for a list, whose items may omit their
   * kind and version.
   */
  *#inObject(object: unknown, path: Path, impliedKind: string, impliedVersion: string): Generator<Finding> {
    const kind = stringAt(object, 'kind') || impliedKind;
    const apiVersion = stringAt(object, 'apiVersion') || impliedVersion;
    if (!kind) return;
    const items = listAt(object, ['items']);
    for (const [index, item] of items.entries()) {
      yield* this.#inObject(item, [...path, 'items', index], kind.replace(/List$/, ''), apiVersion);
    }
    if (kind.endsWith('List') && items.length > 0) return;
    const builtIn = BUILT_IN_GROUP.test(apiVersion);
    const podPath = builtIn ? POD_PATHS.get(kind) : undefined;
    if (podPath) yield* inPodSpec(valueAt(object, [...podPath, 'spec']), [...path, ...podPath, 'spec']);
    if (!(builtIn && this.#options.customKindsOnly)) yield* this.#byRule(object, path, kind, apiVersion);
  }

  #byRule(object: unknown, path: Path, kind: string, apiVersion?: string): Finding[] {
    const key = `${apiVersion}\n${kind}`;
    let paths = this.#pathsByKind.get(key);
    paths ??=
      this.#rules.find((rule) => rule.kind.test(kind) && (apiVersion === undefined || rule.apiVersion.test(apiVersion)))
        ?.paths ?? [];
    this.#pathsByKind.set(key, paths);
    return paths.flatMap((query) =>
      query.query(object as JSONValue).nodes.map(({ location, value }) => ({ path: [...path, ...location], value })),
    );
  }
}

function* inPodSpec(spec: unknown, path: Path): Generator<Finding> {
  for (const list of [...CONTAINER_LISTS, 'volumes']) {
    const field = list === 'volumes' ? ['image', 'reference'] : ['image'];
    for (const [index, item] of listAt(spec, [list]).entries()) {
      yield { path: [...path, list, index, ...field], value: valueAt(item, field) };
    }
  }
}

/** The value at a path in data of unknown shape, or undefined. */
export function valueAt(value: unknown, path: Path): unknown {
  return path.reduce(
    (parent, step) => (typeof parent === 'object' ? (parent as Record<string, unknown> | null)?.[step] : undefined),
    value,
  );
}

function stringAt(object: unknown, key: string): string {
  const value = valueAt(object, [key]);
  return typeof value === 'string' ? value : '';
}

function listAt(object: unknown, path: Path): readonly unknown[] {
  const items = valueAt(object, path);
  return Array.isArray(items) ? items : [];
}
