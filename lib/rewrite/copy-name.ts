import { parseTemplate } from '../go/template/template.ts';
import { type Digest, splitDigest } from '../oci/digest.ts';
import { DOCKER_HUB, parseReference, type Reference, type RepositoryName } from '../oci/reference.ts';

/** The default name of a copy. Its tag is the digest, so the name always refers to the same content. */
export const DEFAULT_COPY_TEMPLATE = '{{ .RemotePath }}/{{ .Registry }}/{{ .Repository }}:{{ .DigestHex }}';

/** Returns the name of an image's copy. Throws if the template does not make a reference. */
export type CopyNamer = (source: Reference, digest: Digest) => string;

/** A registry in reimage's spelling, so that the copies which reimage made keep their names. */
export function reimageRegistry({ registry }: RepositoryName): string {
  return registry === DOCKER_HUB ? 'index.docker.io' : registry;
}

export function copyNamer(remotePath: string, templateText = DEFAULT_COPY_TEMPLATE): CopyNamer {
  const template = parseTemplate(templateText);
  return (source, digest) => {
    const { algorithm, hex } = splitDigest(digest);
    const name = template.render({
      RemotePath: remotePath,
      Registry: reimageRegistry(source).replace(':', '_'),
      Repository: source.repository,
      Tag: source.digest ? '' : (source.tag ?? 'latest'),
      Digest: digest,
      DigestAlgo: algorithm,
      DigestHex: hex,
    });
    parseReference(name);
    return name;
  };
}
