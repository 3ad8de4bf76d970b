import { mkdtempDisposable } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Command, Option } from 'commander';
import { copyImage } from '../../../lib/oci/copy/copy.ts';
import { isDigest } from '../../../lib/oci/digest.ts';
import { BASE_DIGEST, BASE_NAME, forPlatform, type LoadedImage } from '../../../lib/oci/modify/base-image.ts';
import { type Edit, ImageEditor } from '../../../lib/oci/modify/editor.ts';
import {
  labelsToAnnotations,
  parseTime,
  promoteAnnotations,
  type Scope,
  setAnnotation,
  setConfigTimes,
  setLabel,
  setLayerTimes,
  type TimeRule,
} from '../../../lib/oci/modify/edits.ts';
import { formatReference, isTag, type Reference, tagOrDigestOf } from '../../../lib/oci/reference.ts';
import { nameOf, parseLocation } from '../../../mirror/location.ts';
import { parseWantedPlatform } from '../../../mirror/platforms.ts';
import { argument } from '../../checked-option.ts';
import { type Context, UsageError } from '../../context.ts';
import { regclientLog } from '../regclient.ts';
import { loadImage } from './check-base.ts';
import { connect, type GlobalFlags } from './config.ts';

interface Flags extends GlobalFlags {
  readonly create?: string;
  readonly replace?: boolean;
}

type LoadImage = (location: Reference) => Promise<LoadedImage>;
/** Turns a flag's value into edits. It throws for a bad value, and uses no network. */
type EditParser = (value: string, load: LoadImage, signal: AbortSignal) => Edit[];

const TIME_RULE = 'set=TIME or from-label=LABEL, with after=TIME, base-ref=IMAGE or base-layers=COUNT';

const EDITS: readonly [flag: string, help: string, parse: EditParser][] = [
  [
    '--annotation <name=value>',
    'set or, with no value, delete one; [*] or [PLATFORMS] may come first',
    (value) => [setAnnotation(...parseEntry(value, 'root'))],
  ],
  ['--annotation-base <image,digest>', 'record the base image', annotateBase],
  ['--annotation-promote', 'give an index the annotations that its children share', () => [promoteAnnotations]],
  [
    '--label <name=value>',
    'set or, with no value, delete one; [PLATFORMS] may come first',
    (value) => [setLabel(...parseEntry(value, 'all'))],
  ],
  ['--label-to-annotation', "copy each image's labels to its annotations", () => [labelsToAnnotations]],
  [
    '--time <rule>',
    `set the times in the configuration and the layers: ${TIME_RULE}`,
    timeEdits(setConfigTimes, setLayerTimes),
  ],
  ['--config-time <rule>', 'the same, in the configuration alone', timeEdits(setConfigTimes)],
  ['--layer-time <rule>', 'the same, in the layers alone', timeEdits(setLayerTimes)],
  ['--time-max <time>', 'set later times to this one', latestTime(setConfigTimes, setLayerTimes)],
  ['--config-time-max <time>', 'the same, in the configuration alone', latestTime(setConfigTimes)],
  ['--layer-time-max <time>', 'the same, in the layers alone', latestTime(setLayerTimes)],
];

const UNSUPPORTED = `buildarg-rm buildarg-rm-regex config-cmd config-entrypoint config-platform data-max digest-algo env
  expose-add expose-rm external-urls-rm file-tar-time file-tar-time-max layer-add layer-compress layer-rm-created-by
  layer-rm-index layer-strip-file rebase rebase-ref reproducible to-docker to-oci to-oci-referrers volume-add volume-rm`;

export function addModCommand(image: Command, context: Context): void {
  const command = image
    .command('mod <image>')
    .description("change an image's labels, annotations and times")
    .option('--create <image>', 'the tag or reference of the result; the default is its digest alone')
    .option('--replace', 'move the tag to the result, unless --create is given');
  // Edits apply in the order of the command line, which commander's parsed options do not keep.
  const requested: { name: string; value: string; parse: EditParser }[] = [];
  for (const [flag, help, parse] of EDITS) {
    const option = new Option(flag, help);
    const name = option.name();
    command
      .addOption(option)
      .on(`option:${name}`, (value = '') => requested.push({ name, value: String(value), parse }));
  }
  for (const name of UNSUPPORTED.split(/\s+/)) {
    command.addOption(new Option(`--${name} [value]`).hideHelp()).on(`option:${name}`, () => {
      throw new UsageError(`"regctl image mod --${name}" is not supported by Larder`);
    });
  }
  command.action((name: string) => {
    const parseEdits = (load: LoadImage): Edit[] =>
      requested.flatMap(({ name, value, parse }) => argument(() => parse(value, load, context.signal), `--${name}`));
    return modify(parseLocation(name), parseEdits, command.optsWithGlobals(), context);
  });
}

async function modify(
  location: Reference,
  parseEdits: (load: LoadImage) => Edit[],
  flags: Flags,
  context: Context,
): Promise<void> {
  const { signal } = context;
  const { warn } = regclientLog(flags, context);
  using engine = await connect(flags, context);
  const edits = parseEdits((base) => loadImage(base, engine.hosts, signal));
  const source = await engine.hosts.withDefaultImage(location);
  const target = targetOf(source, flags);
  const { images, manifest } = await loadImage(source, engine.hosts, signal);

  await using scratch = await mkdtempDisposable(join(tmpdir(), 'larder-mod-'));
  const editor = new ImageEditor(images, scratch.path, signal);
  const { digest } = await editor.apply(manifest, edits);
  const result = target.tag ? target : { ...target, digest };
  await engine.hosts.prepare(result);
  await copyImage(
    { name: nameOf(source), images: editor.images, tagOrDigest: digest },
    { ...engine.hosts.target(result), tagOrDigest: tagOrDigestOf(result) },
    { signal, warn, required: true },
  );
  // The image is pushed, so a failure to list its referrers costs only this warning.
  const referrers =
    digest === manifest.digest ? [] : await images.referrers(manifest.digest, { signal }).catch(() => []);
  if (referrers.length > 0)
    warn(`the referrers of ${manifest.digest} do not apply to the changed image; sign it again`);
  context.stdout.write(`${formatReference(result)}\n`);
}

/** Returns the reference for the changed image. A target with no tag gets the result under its digest. */
function targetOf(source: Reference, { create, replace }: Flags): Reference {
  if (create && !/[/:]/.test(create) && !isTag(create))
    throw new UsageError(`--create: ${JSON.stringify(create)} is not a tag`);
  if (!create && !replace) return nameOf(source);
  const written = create && /[/:]/.test(create) ? parseLocation(create) : { ...source, tag: create || source.tag };
  return { ...nameOf(written), tag: written.tag ?? (written.digest ? undefined : 'latest') };
}

/** Parses `[PLATFORM,...]NAME=VALUE`, where the platforms and the value are optional. */
function parseEntry(text: string, usual: Scope): [name: string, value: string, scope: Scope] {
  const [, list, name = '', value = ''] = /^\s*(?:\[([^\]]*)\])?([^=]*)(?:=(.*))?$/s.exec(text) ?? [];
  if (!name.trim()) throw new Error('it needs NAME=VALUE, or NAME to delete');
  const platforms = list?.split(',').map((each) => each.trim());
  return [name.trim(), value, platforms?.includes('*') ? 'all' : (platforms?.map(parseWantedPlatform) ?? usual)];
}

function annotateBase(text: string): Edit[] {
  const [name = '', written] = text.split(',');
  const { digest: pinned, ...base } = parseLocation(name);
  const digest = written ?? pinned;
  if (!isDigest(digest)) throw new Error('it needs IMAGE:TAG,DIGEST or IMAGE:TAG@DIGEST');
  return [
    setAnnotation(BASE_NAME, formatReference({ ...base, tag: base.tag ?? 'latest' }), 'all'),
    setAnnotation(BASE_DIGEST, digest, 'all'),
  ];
}

function timeEdits(...makers: ((rule: TimeRule) => Edit)[]): EditParser {
  return (text, load, signal) => {
    const pairs = text.split(',').map((pair) => /^(set|from-label|after|base-ref|base-layers)=(.+)$/.exec(pair) ?? []);
    const values = new Map(pairs.map(([, key, value]) => [key, value]));
    const [set, fromLabel, after, baseRef, count = '0'] = ['set', 'from-label', 'after', 'base-ref', 'base-layers'].map(
      (key) => values.get(key),
    );
    if (values.has(undefined) || !(set || fromLabel) || !/^\d+$/.test(count)) throw new Error(`it needs ${TIME_RULE}`);
    for (const time of [set, after]) if (time) parseTime(time);
    const location = baseRef ? parseLocation(baseRef) : undefined;
    let loaded: Promise<LoadedImage> | undefined;
    const base: TimeRule['base'] =
      location && (async (platform) => forPlatform(await (loaded ??= load(location)), platform, signal));
    return makers.map((make) => make({ set, fromLabel, after, baseLayers: Number(count), base }));
  };
}

function latestTime(...makers: ((rule: TimeRule) => Edit)[]): EditParser {
  return (time) => {
    parseTime(time);
    return makers.map((make) => make({ set: time, after: time }));
  };
}
