import { JSONPathEnvironment, type JSONPathQuery, type JSONValue } from 'json-p3';
import { compileRegexp, type Regexp } from '../go/regexp.ts';
import { type FinderRule, SHIPPED_RULES } from './custom-resources.ts';
import { CONTAINER_LISTS, POD_PATHS } from './pod.ts';

/** A place in a document that is meant to name an image, and whatever stands there. */
export interface Finding {
  readonly path: readonly (string | number)[];
  readonly value: unknown;
  /** Set where an object of this kind seems to hold a pod, but no rule says so. Such a place is only reported. */
  readonly unknownKind?: string;
}

export const MAX_DEPTH = 200;

const BUILT_IN_GROUP = /^(?:[^/]*|(?:apps|batch|extensions)\/.*)$/;
const jsonPath = new JSONPathEnvironment({ maxRecursionDepth: MAX_DEPTH + 1 });

/** Also takes a path without its `$`, and kubectl's `{.a.b}`. Throws a `SyntaxError`. */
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
  /** Rules pass over Kubernetes' own kinds, as reimage's do. */
  readonly customKindsOnly?: boolean;
}

/** Finds the images in built-in workloads, in lists, and wherever the first rule that matches an object points. */
export class ImageFinder {
  readonly #rules: { kind: Regexp; apiVersion: Regexp; paths: JSONPathQuery[] }[];
  readonly #options: FinderOptions;

  constructor(rules: readonly FinderRule[] = [], options: FinderOptions = {}) {
    this.#options = options;
    this.#rules = [...rules, ...SHIPPED_RULES].map(({ kind, apiVersion, imageJSONP }) => ({
      kind: compileRegexp(kind),
      apiVersion: compileRegexp(apiVersion),
      paths: imageJSONP.map(compilePath),
    }));
  }

  find(document: unknown): Finding[] {
    const found = this.#options.raw ? (this.#byRule(document, 'Raw') ?? []) : this.#inObject(document, '', '');
    return found.filter(({ value }) => value !== undefined && value !== null && value !== '');
  }

  /** The items of a typed list may leave their kind and version to the list. */
  #inObject(object: unknown, impliedKind: string, impliedVersion: string): Finding[] {
    const kind = textAt(object, 'kind') || impliedKind;
    const apiVersion = textAt(object, 'apiVersion') || impliedVersion;
    if (!kind) return [];
    if (kind.endsWith('List') && Array.isArray(at(object, ['items']))) {
      return itemsAt(object, ['items']).flatMap(({ path, value }) =>
        this.#inObject(value, kind.slice(0, -'List'.length), apiVersion).map(below(path)),
      );
    }
    const builtIn = BUILT_IN_GROUP.test(apiVersion);
    const podPath = builtIn ? POD_PATHS.get(kind) : undefined;
    const ruled = builtIn && this.#options.customKindsOnly ? undefined : this.#byRule(object, kind, apiVersion);
    if (podPath) return [...inPodSpec(object, [...podPath, 'spec']), ...(ruled ?? [])];
    return ruled ?? guessPod(object).map((finding) => ({ ...finding, unknownKind: kind }));
  }

  #byRule(object: unknown, kind: string, apiVersion?: string): Finding[] | undefined {
    const rule = this.#rules.find(
      (rule) => rule.kind.test(kind) && (apiVersion === undefined || rule.apiVersion.test(apiVersion)),
    );
    return rule?.paths.flatMap((query) =>
      query.query(object as JSONValue).nodes.map(({ location, value }) => ({ path: location, value })),
    );
  }
}

function inPodSpec(object: unknown, spec: Finding['path']): Finding[] {
  const within = (list: string, field: string[]): Finding[] =>
    itemsAt(object, [...spec, list]).map(({ path, value }) => ({ path: [...path, ...field], value: at(value, field) }));
  return [...CONTAINER_LISTS.flatMap((list) => within(list, ['image'])), ...within('volumes', ['image', 'reference'])];
}

function guessPod(object: unknown): Finding[] {
  return POD_PATHS.values()
    .flatMap((path) => inPodSpec(object, [...path, 'spec']))
    .filter(({ value }) => typeof value === 'string')
    .take(1)
    .toArray();
}

/** What stands at a path in data of unknown shape. */
export function at(value: unknown, path: Finding['path']): unknown {
  return path.reduce(
    (parent, step) => (typeof parent === 'object' ? (parent as Record<string, unknown> | null)?.[step] : undefined),
    value,
  );
}

function textAt(object: unknown, key: string): string {
  const value = at(object, [key]);
  return typeof value === 'string' ? value : '';
}

function itemsAt(object: unknown, path: Finding['path']): Finding[] {
  const items = at(object, path);
  return Array.isArray(items) ? items.map((value: unknown, index) => ({ path: [...path, index], value })) : [];
}

function below(parent: Finding['path']): (finding: Finding) => Finding {
  return (finding) => ({ ...finding, path: [...parent, ...finding.path] });
}
