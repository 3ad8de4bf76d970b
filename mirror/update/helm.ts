import { parseYaml } from '../../lib/go/yaml/yaml.ts';
import { formatRepository, parseReference } from '../../lib/oci/reference.ts';
import type { TaggedArtifact } from '../formats/rancher/artifact.ts';
import type { HelmLatest } from '../formats/rancher/autoupdate.ts';
import { type ProgramOptions, runProgram } from './program.ts';

/** The images that the latest charts use, under each of their environments. */
export async function chartImages(strategy: HelmLatest, options: ProgramOptions): Promise<TaggedArtifact[]> {
  const { repository, renderings } = strategy;
  const found: TaggedArtifact[] = [];
  for (const { chart, environment, values } of renderings) {
    const settings = values.map((value) => `--set=${value}`);
    const oci = repository.startsWith('oci://');
    const operands = [`${chart}-${environment}`, oci ? `${repository.replace(/\/$/, '')}/${chart}` : chart];
    const args = ['template', ...settings, ...(oci ? [] : [`--repo=${repository}`]), '--', ...operands];
    const manifests = (await runProgram('helm', args, options)).toString();
    found.push(
      ...[...parseYaml(manifests)]
        .flatMap((document) => imageValues(document.data()))
        .flatMap((image) => toArtifacts(image, chart, strategy)),
    );
  }
  return found;
}

/** Returns every string under a key named `image`, at any depth. */
function imageValues(data: unknown): string[] {
  if (typeof data !== 'object' || data === null) return [];
  return Object.entries(data).flatMap(([key, value]: [string, unknown]) =>
    key === 'image' && typeof value === 'string' && value ? value : imageValues(value),
  );
}

function toArtifacts(image: string, chart: string, { artifacts, denied }: HelmLatest): TaggedArtifact[] {
  const reference = parseReference(image);
  const isIt = (name: string): boolean => formatRepository(parseReference(name)) === formatRepository(reference);
  if (denied.some(isIt)) return [];
  const artifact = artifacts.find(({ source }) => isIt(source));
  if (!artifact)
    throw new Error(`the chart ${chart} uses ${image}: add it to the entry's Artifacts or its ImageDenylist`);
  if (!reference.tag) throw new Error(`the chart ${chart} uses ${image}, which has no tag`);
  return [{ ...artifact, tags: [reference.tag] }];
}
