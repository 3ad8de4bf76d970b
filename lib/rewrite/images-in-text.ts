/** Recognizes image references in free text: an argument, a variable's value, a script or an embedded file. */
import { isDigest } from '../oci/digest.ts';
import { tryParseReference } from '../oci/reference.ts';

export interface TextImage {
  readonly image: string;
  /** The image's offset in the text. */
  readonly start: number;
}

/** Matches a word. It also matches comment lines and URLs, so that nothing inside them is taken for a word. */
const WORD = /^[ \t]*#.*|(?<![\w+.-])[\w+.-]+:\/\/[^\s"'`,\\]*|((?:\[[\da-f:]+\](?=:\d+\/|\/))?[\w./:@-]+)/gim;
/** What may stand between a name and its value: `--image=`, `"image": "`, `IMAGE="`, `--image `. */
const ASSIGNMENT = /^[\\"']{0,2}[ \t]*[=:]?[ \t]*[\\"']{0,2}$/;
/**
 * Matches a character that makes the word beside it a fragment of a variable, a template, a glob or a regular
 * expression.
 */
const FRAGMENT_BEFORE = /[$})*%^~?]/;
const FRAGMENT_AFTER = /[${(*%<[?+]/;
const MAX_WORD_LENGTH = 800;

const NAME_OF_IMAGE = /(?:image|img)(?:s|[_.-]?(?:name|ref|reference|override))?$|^related_?image/i;
const HOST = /^(?:localhost|[^/]*\.[a-z][a-z\d-]+|\d+(?:\.\d+){3}|[^/]+(?=:\d)|\[[^/]+\])(?::\d+)?\//i;
const ADDRESS = /^(?:localhost|[^/]*\.[^/]*):\d+$/;
const FILE =
  /\.(?:png|jpe?g|gif|svg|ico|webp|iso|img|qcow2|tar|t?gz|ya?ml|json|toml|conf|sock|go|py|sh|pem|crt|key)(?::|$)/;
/**
 * Matches text that only looks like an image: a label, taint or extended resource such as `kubernetes.io/os:linux`, or
 * an address range with a port.
 */
const LOOKALIKE =
  /^(?:(?:[^/]*\.)?kubernetes\.io|(?!registry\.)[^/]*k8s\.io|(?:nvidia|amd)\.com|github\.com)\/|:(?:(?:Prefer)?NoSchedule|NoExecute)$|^[\d.]+\/\d+:/;

/** Whether a key, flag or variable is named as one that holds an image, such as `--helper-image` or `RELATED_IMAGE_DB`. */
export function isNameOfImage(name: string): boolean {
  return NAME_OF_IMAGE.test(name.slice(0, 200));
}

/**
 * Finds the images in a text. A reference counts anywhere if it has a digest, or a registry and a tag. A shorter one,
 * such as `busybox:1.36`, looks like a host and port, and counts only as the value of a name that mentions images.
 * `name` is the key, flag or variable that holds the whole text.
 */
export function imagesInText(text: string, name = ''): TextImage[] {
  if (!text.includes(':') && !text.includes('/')) return [];
  const found: TextImage[] = [];
  const holdsPod = /^\s?[ \t]{0,200}containers:/m.test(text);
  // Every word of a value may be an image when the value is a list, but not when it is a file or a sentence.
  const ownName = /[^\s,;][ \t]+[^\s,;]/.test(text) && !/images$/i.test(name) ? '' : name;
  for (const { written, start, assignedTo } of wordsOf(text)) {
    const isContainerImage = holdsPod && assignedTo === 'image:';
    if (!isContainerImage && !/[:/]./.test(written)) continue;
    const word = withoutPrefix(written, text.charAt(start - 1) === '\\');
    const image = word.replace(/[.:]$/, '');
    if (isContainerImage ? tryParseReference(image) : isImage(image, assignedTo?.replace(/:$/, '') ?? ownName)) {
      found.push({ image, start: start + written.length - word.length });
    }
  }
  return found;
}

/** Yields the words of a text. When a word is the value of a name that mentions images, `assignedTo` is that name. */
function* wordsOf(text: string): Generator<{ written: string; start: number; assignedTo: string | undefined }> {
  let [previous, previousEnd] = ['', 0];
  for (const { 1: written, index: start } of text.matchAll(WORD)) {
    if (written === undefined || written === ':' || written.length > MAX_WORD_LENGTH) continue;
    const isValue = /image|img/i.test(previous) && isAssignment(previous, text.slice(previousEnd, start));
    const assignedTo = isValue ? previous : undefined;
    previous = written;
    previousEnd = start + written.length;
    const isFragment = FRAGMENT_BEFORE.test(text.charAt(start - 1)) || FRAGMENT_AFTER.test(text.charAt(previousEnd));
    if (!isFragment) yield { written, start, assignedTo };
  }
}

function isAssignment(name: string, between: string): boolean {
  if (between.length > 100 || !ASSIGNMENT.test(between)) return false;
  return /[=:]/.test(between) || name.endsWith(':') || name.startsWith('-');
}

/** Drops the `n` of a `\n`, the variable of `${IMAGE:-default}` and the key of `amd64:registry.example/app:1`. */
function withoutPrefix(word: string, afterBackslash: boolean): string {
  return (afterBackslash ? word.replace(/^[nrt]/, '') : word).replace(/^\w+:-|^[\w-]+:(?=[a-z][\w-]*\.[^/@]*\/)/i, '');
}

function isImage(word: string, name: string): boolean {
  const hasDigest = isDigest(word.slice(word.indexOf('@') + 1)) && word.includes('@');
  return (hasDigest || isPlausible(word, name)) && tryParseReference(word) !== undefined;
}

function isPlausible(word: string, name: string): boolean {
  if (LOOKALIKE.test(word) || FILE.test(word) || !/[a-z]/.test(word)) return false;
  const hasPath = word.includes('/');
  const hasTag = word.lastIndexOf(':') > word.lastIndexOf('/');
  if (hasTag && HOST.test(word)) return true;
  if (hasTag && hasPath) return /image/i.test(name);
  return isNameOfImage(name) && (hasPath || (hasTag && !ADDRESS.test(word)));
}
