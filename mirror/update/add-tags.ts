import { type Document, isAlias, isMap, isSeq, Scalar, YAMLMap, YAMLSeq } from 'yaml';
import { SyncInput } from '../formats/format.ts';
import { compareArtifacts, defaultTargetName, sameArtifact, type TaggedArtifact } from '../formats/rancher/artifact.ts';
import { readConfig } from '../formats/rancher/config.ts';
import { listLines } from '../formats/rancher/images-list.ts';
import { formerName } from '../formats/rancher/keys.ts';
import { copyOf, editDocument, itemsOf, scalarText, setValue, textNode, unshare, valueAt } from './document.ts';

/** Adds tags to config.yaml, and entries for new artifacts. A list that was sorted stays sorted. */
export function addToConfig(input: SyncInput, additions: readonly TaggedArtifact[]): SyncInput {
  const { artifacts, saysImages } = readConfig(input, { warn: () => {} });
  const spell = (key: string): string => (saysImages ? formerName(key) : key);
  const text = editDocument(input, (document) => {
    const root = document.contents;
    if (!isMap(root)) throw input.data.error([], 'must be a mapping of keys to values');
    const list = ownList(document, root, spell('Artifacts'));
    if (itemsOf(list).length !== artifacts.length)
      throw input.data.error([], 'its list of artifacts must be written in place');
    // This array has the same order as the items of the YAML list.
    const held: TaggedArtifact[] = [...artifacts];
    for (const addition of additions) {
      const at = held.findIndex((each) => sameArtifact(each, addition));
      if (at >= 0) {
        addTags(document, ownEntry(document, list, itemsOf(list)[at]), held[at]?.tags ?? [], addition.tags);
        continue;
      }
      const position = held.findLastIndex((each) => compareArtifacts(each, addition) < 0) + 1;
      list.items.splice(list.items.indexOf(itemsOf(list)[position - 1]) + 1, 0, newEntry(addition, spell));
      held.splice(position, 0, addition);
    }
  });
  return new SyncInput(text, input.file);
}

function newEntry({ source, targetName, tags }: TaggedArtifact, spell: (key: string) => string): YAMLMap {
  const entry = new YAMLMap();
  setValue(entry, spell('SourceArtifact'), new Scalar(source));
  setValue(entry, 'Tags', listOf(tags));
  if (targetName !== defaultTargetName(source)) setValue(entry, spell('TargetArtifactName'), textNode(targetName));
  return entry;
}

function listOf(tags: readonly string[]): YAMLSeq {
  return Object.assign(new YAMLSeq(), { items: tags.map(textNode) });
}

function addTags(document: Document, entry: YAMLMap, held: readonly string[], tags: readonly string[]): void {
  // Tags that the entry inherits through a merge key are copied into it, so that they can be added to.
  if (valueAt(entry, 'Tags') === undefined) setValue(entry, 'Tags', listOf(held));
  const { items } = ownList(document, entry, 'Tags');
  const sorted = held.every((tag, at) => (held[at - 1] ?? '') <= tag);
  for (const tag of tags) {
    const position = sorted ? items.findLastIndex((item) => scalarText(item) < tag) + 1 : items.length;
    items.splice(position, 0, textNode(tag));
  }
}

/** Returns the list under a key, ready to change: aliases to or from it are first replaced by copies. */
function ownList(document: Document, mapping: YAMLMap, key: string): YAMLSeq {
  const value = valueAt(mapping, key);
  const original = isAlias(value) ? value.resolve(document) : undefined;
  const own = original ? copyOf(original) : value;
  const list = isSeq(own) ? own : new YAMLSeq();
  setValue(mapping, key, list);
  if (list.anchor) unshare(document, (node) => node === list);
  if (list.items.length === 0) list.flow = false;
  return list;
}

function ownEntry(document: Document, list: YAMLSeq, item: unknown): YAMLMap {
  const original = isAlias(item) ? item.resolve(document) : undefined;
  const entry = (original ? copyOf(original) : item) as YAMLMap;
  list.items[list.items.indexOf(item)] = entry;
  if (entry.anchor) unshare(document, (node) => node === entry);
  return entry;
}

/** Adds a line to images-list for each tag, after the last one of its source. `targetName` is the destination. */
export function addToImagesList(input: SyncInput, additions: readonly TaggedArtifact[]): SyncInput {
  const lines = input.text.split(/\r\n?|\n/);
  const entries = listLines(input.text);
  for (const { source, targetName, tags } of additions) {
    const last = entries.findLast(({ words }) => words[0] === source)?.line ?? lines.length;
    lines[last - 1] += tags.map((tag) => `\n${source} ${targetName} ${tag}`).join('');
  }
  const text = lines.join('\n');
  return new SyncInput(input.text.includes('\r\n') ? text.replaceAll('\n', '\r\n') : text, input.file);
}
