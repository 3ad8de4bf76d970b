/** Reads the tar of Carvel's imgpkg, whose manifest.json holds manifests and configurations as text. */
import type { Files } from '../layout/reader.ts';
import { validator } from '../validator.ts';
import { asLayout } from './as-layout.ts';

/** An image, or an index and its members. */
interface Described {
  readonly Refs?: readonly string[] | null;
  readonly Tag?: string;
  readonly Raw?: string;
  readonly Manifest?: { readonly Raw: string };
  readonly Config?: { readonly Raw: string };
  readonly Images?: readonly Described[] | null;
  readonly Indexes?: readonly Described[] | null;
}

const Text = { type: 'object', required: ['Raw'], properties: { Raw: { type: 'string' } } } as const;
const Members = { type: 'array', nullable: true, items: { $ref: '#/definitions/described' } } as const;
const Root = { anyOf: [{ type: 'null' }, { $ref: '#/definitions/described' }] } as const;
const isImgpkg = validator<{ Image?: Described | null; ImageIndex?: Described | null }[]>({
  type: 'array',
  minItems: 1,
  items: {
    type: 'object',
    anyOf: [{ required: ['Image'] }, { required: ['ImageIndex'] }],
    properties: { Image: Root, ImageIndex: Root },
  },
  definitions: {
    described: {
      type: 'object',
      properties: {
        Refs: { type: 'array', nullable: true, items: { type: 'string' } },
        Tag: { type: 'string' },
        Raw: { type: 'string' },
        Manifest: Text,
        Config: Text,
        Images: Members,
        Indexes: Members,
      },
    },
  },
});

/** Shows the archive as an OCI layout, if `listed`, the content of its manifest.json, is in imgpkg's form. */
export function imgpkgLayout(files: Files, listed: unknown): Files | undefined {
  if (!isImgpkg(listed)) return undefined;
  const roots = listed.flatMap(({ Image, ImageIndex }) => Image ?? ImageIndex ?? []);
  return asLayout(files, {
    images: roots.map(({ Refs, Tag, Raw, Manifest }) => ({
      bytes: Buffer.from(Manifest?.Raw ?? Raw ?? ''),
      name: Tag ? Refs?.[0]?.replace(/(?::[\w.-]+)?@.*/, `:${Tag}`) : Refs?.[0],
    })),
    inline: roots.flatMap(textsOf).map((text) => Buffer.from(text)),
    fileOf: (algorithm, hex) => `${algorithm}-${hex}.tar.gz`,
  });
}

function textsOf({ Raw, Manifest, Config, Images, Indexes }: Described): string[] {
  const own = [Raw, Manifest?.Raw, Config?.Raw].filter((text) => text !== undefined);
  return [...own, ...[...(Images ?? []), ...(Indexes ?? [])].flatMap(textsOf)];
}
