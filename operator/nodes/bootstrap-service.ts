import type { Service } from '../../lib/kube/resources.ts';
import { type Reference, tryParseReference } from '../../lib/oci/reference.ts';

/** What the Service `<release>-bootstrap` serves, and where. The chart lists the images in its annotations. */
export interface Bootstrap {
  readonly nodePort: number | undefined;
  /** The proxy's image, or undefined when that comes from no registry. */
  readonly proxyImage: Reference | undefined;
  /** The chart value `bootstrap.images`. */
  readonly otherImages: readonly Reference[];
}

export function bootstrapOf({ metadata: { annotations = {} }, spec }: Service): Bootstrap {
  const references = (key: string): Reference[] =>
    (annotations[key] ?? '').split(',').flatMap((text) => tryParseReference(text) ?? []);
  return {
    nodePort: spec?.ports?.[0]?.nodePort,
    proxyImage: references('larder.dev/proxy-image')[0],
    otherImages: references('larder.dev/other-images'),
  };
}

export function imagesOf({ proxyImage, otherImages }: Bootstrap): Reference[] {
  return [...(proxyImage ? [proxyImage] : []), ...otherImages];
}
