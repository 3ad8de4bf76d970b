/** Finds the images that no rule points at: in the pod specs of custom kinds, arguments, variables and ConfigMaps. */
import { tryParseReference } from '../oci/reference.ts';
import { imagesInText, isNameOfImage, type TextImage } from './images-in-text.ts';

type Path = readonly (string | number)[];
type Mapping = Readonly<Record<string, unknown>>;

/** Receives the images that a search finds. Each `path` is valid only during the call. */
export interface EmbeddedImageVisitor {
  /** Whether the caller already has the container's image at `path`, which then need not be parsed again. */
  has?(path: Path): boolean;
  /** The string at `path` holds these images. */
  images(path: Path, images: readonly TextImage[]): void;
  /** An image is put together at `path` from several fields or by a template, so its whole name is not known. */
  partial?(path: Path): void;
  /** The string at `path` names content in a registry by a URL, as Flux and Helm do for charts. */
  url?(path: Path, url: string): void;
}

const CONTAINERS = /(?:containers?|^sidecars|^steps)$/i;
const NEVER_IMAGES = new Set([
  'description',
  'example',
  'examples',
  'pattern',
  'patterns',
  'anyPattern',
  'managedFields',
]);
/** Matches the API groups of policies and schemas. Only the values that they write into other objects are searched. */
const POLICY_GROUP =
  /(?:^|\.)(?:kyverno\.io|gatekeeper\.sh|sigstore\.dev|kubewarden\.io|jspolicy\.com|portieris\.cloud\.ibm\.com|image\.toolkit\.fluxcd\.io|(?:admissionregistration|apiextensions)\.k8s\.io)\//;
const WRITTEN_BY_POLICY = new Set(['patchStrategicMerge', 'generate', 'assign', 'default']);
const UNSEARCHED_KIND = /^(?:Secret|Event)(?:List)?$/;
const TEMPLATED_IMAGE = /\bimage"?:[ \t]{0,9}["']?[\w./:-]{0,255}(?:\{\{|\$[({])/;
/** Matches a chart's values in a text, which give an image's repository on a line below its key. */
const SPLIT_IMAGE = /image:[ \t]*\r?\n(?:[ \t]{1,200}\w{1,30}:[^\n]{0,255}\n){0,4}[ \t]{1,200}repository:[ \t]/i;
const REGISTRY_URL =
  /\b(?:(?:oci|oras|docker):\/\/[\w[]|https?:\/\/[\w.:-]{1,255}\/v2\/[\w./-]{1,255}\/(?:manifests|blobs)\/)[^\s"'`,\\]{0,800}/gi;
/** Matches a key, variable or flag whose value is put before the names of images, such as Istio's `hub`. */
const PREFIX_KEY =
  /^(?:hub|registry)$|(?:image|container|docker|default)[_-]?(?:registry|hub)$|image[_-]?(?:repository|prefix)$/i;

/** Whether an image is a variable, as in Argo or Tekton, which gets its value only when the workflow runs. */
export function isPlaceholder(image: string): boolean {
  return /\{\{|\$[({]/.test(image);
}

/** Visits every image in a Kubernetes object or a part of one, including those that `ImageFinder` finds. */
export function visitEmbeddedImages(object: unknown, visitor: EmbeddedImageVisitor): void {
  new Search(visitor).value(object, '', false);
}

class Search {
  readonly #visitor: EmbeddedImageVisitor;
  readonly #path: (string | number)[] = [];

  constructor(visitor: EmbeddedImageVisitor) {
    this.#visitor = visitor;
  }

  /** Searches a value. `name` is the key, variable or flag that the value belongs to. */
  value(value: unknown, name: string, inPolicy: boolean): void {
    if (typeof value === 'string' && !inPolicy) this.#text(value, name);
    else if (Array.isArray(value)) this.#list(value, name, inPolicy);
    else if (typeof value === 'object' && value !== null) this.#mapping(value as Mapping, name, inPolicy);
  }

  #text(text: string, name: string): void {
    const images = imagesInText(text, name);
    if (images.length > 0) this.#visitor.images(this.#path, images);
    const [, flag = name, value = text] = /^--?([\w-]+)=(.*)$/.exec(text) ?? [];
    if (TEMPLATED_IMAGE.test(text) || SPLIT_IMAGE.test(text) || isPrefix(flag.replace(/^-+/, ''), value))
      this.#visitor.partial?.(this.#path);
    if (this.#visitor.url && text.includes('://'))
      for (const [url] of text.matchAll(REGISTRY_URL)) this.#visitor.url(this.#path, url);
  }

  #list(items: readonly unknown[], name: string, inPolicy: boolean): void {
    let flag: string | undefined;
    for (const [index, item] of items.entries()) {
      this.#path.push(index);
      this.value(item, flag ?? name, inPolicy);
      this.#path.pop();
      flag = typeof item === 'string' && /^-[\w.-]+$/.test(item) ? item : undefined;
    }
  }

  #mapping(mapping: Mapping, name: string, outerPolicy: boolean): void {
    const { apiVersion, kind } = mapping;
    const isObject = typeof apiVersion === 'string' && typeof kind === 'string';
    if (isObject && UNSEARCHED_KIND.test(kind)) return;
    const inPolicy = isObject ? POLICY_GROUP.test(apiVersion) : outerPolicy;
    for (const key of Object.keys(mapping)) {
      if (isObject && key === 'status') continue;
      if (!isSearched(key, name)) continue;
      this.#path.push(key);
      if (inPolicy) this.value(mapping[key], key, !WRITTEN_BY_POLICY.has(key));
      else this.#member(mapping, key, name);
      this.#path.pop();
    }
  }

  #member(mapping: Mapping, key: string, parentName: string): void {
    const value = mapping[key];
    if (typeof value !== 'string') this.value(value, key, false);
    else if (isReportedWithRepository(mapping, key, parentName)) return;
    else if (isSplit(mapping, key, value, parentName)) this.#visitor.partial?.(this.#path);
    else if (isChartRegistry(mapping, key, value)) this.#visitor.url?.(this.#path, value);
    else if (key === 'image' ? CONTAINERS.test(parentName) : key === 'reference' && parentName === 'image') {
      this.#containerImage(value);
    } else if (key === 'value' && typeof mapping.name === 'string') this.#text(value, mapping.name);
    else this.#text(value, /images$/i.test(parentName) && value.includes(':') ? parentName : key);
  }

  /** Visits a container's `image` field, where any reference is an image, even a bare `nginx`. */
  #containerImage(text: string): void {
    if (this.#visitor.has?.(this.#path)) return;
    const image = text.trim();
    if (tryParseReference(image)) this.#visitor.images(this.#path, [{ image, start: text.indexOf(image) }]);
    else if (isPlaceholder(image)) this.#visitor.partial?.(this.#path);
  }
}

function isSearched(key: string, parentName: string): boolean {
  if (parentName === 'metadata') return key === 'annotations';
  // Most annotations are prose or copies of the object, so only those named like `sidecar.istio.io/proxyImage` are
  // searched.
  if (parentName === 'annotations') return key.includes('/') && isNameOfImage(key);
  // Kyverno writes a condition as a key in parentheses.
  return parentName === 'data' || !(NEVER_IMAGES.has(key) || /^[=<X^]?\(/.test(key));
}

/** Whether `value` is a repository whose tag is in another field, as in a chart's values. */
function isSplit(mapping: Mapping, key: string, value: string, parentName: string): boolean {
  if (!(mapping.tag || mapping.version || mapping.imageTag || mapping.digest) || !/^[\w.:/-]+$/.test(value))
    return false;
  const isRepository = key === 'image' || key === 'baseImage' || (key === 'repository' && isNameOfImage(parentName));
  return isRepository && !CONTAINERS.test(parentName) && value.lastIndexOf(':') <= value.lastIndexOf('/');
}

function isReportedWithRepository({ repository }: Mapping, key: string, parentName: string): boolean {
  return key === 'registry' && Boolean(repository) && isNameOfImage(parentName);
}

/** Argo CD writes the registry of a chart with no scheme. */
function isChartRegistry({ chart }: Mapping, key: string, value: string): boolean {
  return key === 'repoURL' && Boolean(chart) && !value.includes('://');
}

function isPrefix(key: string, value: string): boolean {
  return (
    PREFIX_KEY.test(key.slice(-200)) &&
    /^[\w-]+(?:(?:\.[\w-]+)+(?::\d+)?|:\d+(?=\/)|(?=\/))(?:\/[\w./-]*)?$/.test(value)
  );
}
