import { YamlError } from './cursor.ts';

/** A node of a `YamlTree`, which is its position there. */
export type YamlNode = number;

const KINDS = ['plain', 'single-quoted', 'double-quoted', 'block', 'alias', 'sequence', 'mapping'] as const;
export type NodeKind = (typeof KINDS)[number];

export const MAX_DEPTH = 200;
const MAX_NODES = 30_000_000;
const FIELDS = 3;
const KIND_BITS = 3;

/**
 * The nodes of a YAML stream, as three integers each, because an object for each node takes some 30 times the size of
 * the text. A collection comes directly after its descendants, and a mapping's children are its keys and values in turn.
 */
export class YamlTree {
  readonly text: string;
  readonly tags = new Map<YamlNode, string>();
  /** Every alias, by the anchored node that it stands for. */
  readonly aliases = new Map<YamlNode, YamlNode[]>();
  size = 0;
  readonly #fields: Uint32Array;

  constructor(text: string) {
    this.text = text;
    // No text has more nodes than this. The system commits only the pages that get written.
    this.#fields = new Uint32Array(FIELDS * Math.min(MAX_NODES, 3 * text.length + 1));
  }

  /**
   * Adds a node. `detail` is a collection's first descendant, an alias's target, or the indentation of a block scalar's
   * lines.
   */
  add(kind: NodeKind, start: number, end: number, detail = 0): YamlNode {
    if (this.size === MAX_NODES) throw new YamlError(start, `there are more than ${MAX_NODES} keys and values`);
    const at = FIELDS * this.size;
    this.#fields[at] = start;
    this.#fields[at + 1] = end;
    this.#fields[at + 2] = (detail << KIND_BITS) | KINDS.indexOf(kind);
    return this.size++;
  }

  /** The offset of a node's first character, after its anchor and tag. */
  start(node: YamlNode): number {
    return this.#fields[FIELDS * node] ?? 0;
  }

  end(node: YamlNode): number {
    return this.#fields[FIELDS * node + 1] ?? 0;
  }

  kind(node: YamlNode): NodeKind {
    return KINDS[(this.#fields[FIELDS * node + 2] ?? 0) & ((1 << KIND_BITS) - 1)] ?? 'plain';
  }

  detail(node: YamlNode): number {
    return (this.#fields[FIELDS * node + 2] ?? 0) >>> KIND_BITS;
  }

  isCollection(node: YamlNode): boolean {
    const kind = this.kind(node);
    return kind === 'mapping' || kind === 'sequence';
  }

  /** The anchored node for an alias, and any other node itself. */
  resolve(node: YamlNode): YamlNode {
    return this.kind(node) === 'alias' ? this.detail(node) : node;
  }

  /** The first of the nodes that make up `node`. */
  first(node: YamlNode): YamlNode {
    return this.isCollection(node) ? this.detail(node) : node;
  }

  /** A collection's children in the order of the text. Other nodes have none. */
  children(node: YamlNode): YamlNode[] {
    const first = this.first(node);
    let count = 0;
    for (let child = node - 1; child >= first; child = this.first(child) - 1) count++;
    // oxlint-disable-next-line no-new-array -- An array that grows by `push` takes up to three times the memory.
    const children = new Array<YamlNode>(count);
    for (let child = node - 1; child >= first; child = this.first(child) - 1) children[--count] = child;
    return children;
  }
}

/** Refuses a document that its aliases make too large or too deep. The limit on size is above go-yaml's own. */
export function checkAliasExpansion(tree: YamlTree, root: YamlNode): void {
  const first = tree.first(root);
  const written = root - first + 1;
  const limit = Math.min(400_000 + 20 * (tree.end(root) - tree.start(root)), 4_000_000);
  const sizes = new Uint32Array(written).fill(1);
  const heights = new Uint8Array(written);
  for (let node = first; node <= root; node++) {
    let [size, height] = [1, 0];
    for (const child of tree.children(node)) {
      const index = tree.resolve(child) - first;
      size += sizes[index] ?? 0;
      height = Math.max(height, (heights[index] ?? 0) + 1);
    }
    if (size > written + limit) {
      throw new YamlError(tree.start(node), `aliases expand this document by more than ${limit} values`);
    }
    if (height > MAX_DEPTH) {
      throw new YamlError(tree.start(node), `aliases nest this document deeper than ${MAX_DEPTH} levels`);
    }
    sizes[node - first] = size;
    heights[node - first] = height;
  }
}
