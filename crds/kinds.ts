import { stringify } from 'yaml';
import { CachedImages } from './cachedimage.ts';
import { GROUP, type Kind, VERSION } from './definition.ts';
import { ImageMirrors } from './imagemirror.ts';
import { Repositories } from './repository.ts';

export const KINDS: readonly Kind[] = [CachedImages, Repositories, ImageMirrors];

function customResourceDefinition({ kind, plural, shortName, description, spec, status, columns }: Kind): object {
  const properties = {
    apiVersion: { type: 'string' },
    kind: { type: 'string' },
    metadata: { type: 'object' },
    spec,
    status,
  };
  return {
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `${plural}.${GROUP}` },
    spec: {
      group: GROUP,
      scope: 'Cluster',
      names: { kind, plural, singular: kind.toLowerCase(), shortNames: [shortName], categories: ['larder'] },
      versions: [
        {
          name: VERSION,
          served: true,
          storage: true,
          subresources: { status: {} },
          additionalPrinterColumns: [
            ...columns,
            { name: 'Age', type: 'date', jsonPath: '.metadata.creationTimestamp' },
          ],
          schema: { openAPIV3Schema: { type: 'object', description, required: ['spec'], properties } },
        },
      ],
    },
  };
}

/** The chart's CRD files, by their path in the checkout. */
export function crdFiles(): Record<string, string> {
  return Object.fromEntries(
    KINDS.map((kind) => {
      // A round trip through JSON drops TypeBox's markers, and the shared objects that YAML would write as anchors.
      const plain: unknown = JSON.parse(JSON.stringify(customResourceDefinition(kind)));
      const yaml = stringify(plain, { compat: 'yaml-1.1', lineWidth: 0 });
      return [
        `charts/larder/files/crds/${kind.plural}.yaml`,
        `# Generated from crds/ by scripts/generate.ts.\n${yaml}`,
      ];
    }),
  );
}
