/** Writes rancher's files in the layout of its own tools, so that a repository's check for differences still passes. */
import { type Document, isScalar, isSeq, Scalar, stringify, visit } from 'yaml';
import type { SyncInput } from '../formats/format.ts';
import { compareArtifacts, compareText } from '../formats/rancher/artifact.ts';
import type { UpdateEntry } from '../formats/rancher/autoupdate.ts';
import { type RancherConfig, toRegsync } from '../formats/rancher/config.ts';
import { editDocument, itemsOf, scalarText, textNode, unshare, valueAt } from './document.ts';

export const REGSYNC_FILE = 'regsync.yaml';
export const AUTOUPDATE_FILE = 'autoupdate.yaml';

const RULE = '#'.repeat(50);
const BANNER = `${RULE}\n# THIS FILE IS AUTO-GENERATED. DO NOT MODIFY IT.\n${RULE}\n`;

export function regsyncText(config: RancherConfig): string {
  const plain: unknown = JSON.parse(JSON.stringify(toRegsync(config)));
  return BANNER + stringify(plain, { compat: 'yaml-1.1', sortMapEntries: true, indentSeq: false, lineWidth: 0 });
}

export function formatConfig(input: SyncInput, { artifacts, repositories }: RancherConfig): string {
  return format(input, ({ contents }) => {
    const list = valueAt(contents, 'Artifacts');
    sortList(list, artifacts, compareArtifacts);
    sortList(valueAt(contents, 'Repositories'), repositories, (a, b) => compareText(a.baseUrl, b.baseUrl));
    for (const entry of itemsOf(list)) {
      const tags = valueAt(entry, 'Tags');
      sortList(tags, itemsOf(tags).map(scalarText), compareText);
      for (const tag of [...itemsOf(tags), ...itemsOf(valueAt(entry, 'DoNotMirror'))]) {
        if (isScalar(tag)) tag.type = textNode(scalarText(tag)).type ?? Scalar.PLAIN;
      }
    }
  });
}

export function formatAutoupdate(input: SyncInput, entries: readonly UpdateEntry[]): string {
  return format(input, ({ contents }) => sortList(contents, entries, (a, b) => compareText(a.name, b.name)));
}

/**
 * Formats a file in block style with sorted keys. Aliases are written out, as sorting could put one before its anchor.
 */
function format(input: SyncInput, sort: (document: Document) => void): string {
  const edit = (document: Document): void => {
    unshare(document, () => true);
    sort(document);
    visit(document, {
      Collection(_, collection) {
        collection.flow = collection.items.length === 0;
        collection.anchor = undefined;
        if (!isSeq(collection)) collection.items.sort((a, b) => compareText(scalarText(a.key), scalarText(b.key)));
      },
    });
  };
  return editDocument(input, edit, false);
}

/** Sorts a YAML list in place. `read` has the parsed value of each item, in the list's order. */
function sortList<T>(list: unknown, read: readonly T[], compare: (a: T, b: T) => number): void {
  if (!isSeq(list)) return;
  const items = itemsOf(list);
  const order = read.map((value, at) => ({ value, at })).sort((a, b) => compare(a.value, b.value));
  list.items = order.map(({ at }) => items[at]);
}
