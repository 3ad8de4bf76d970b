export interface Platform {
  readonly os: string;
  readonly architecture: string;
  readonly variant?: string;
  readonly 'os.version'?: string;
}

const ARCHITECTURE_ALIASES = new Map([
  ['x64', 'amd64'],
  ['x86_64', 'amd64'],
  ['aarch64', 'arm64'],
  ['ia32', '386'],
  ['i386', '386'],
]);
const IMPLIED_VARIANTS = new Map([
  ['amd64', 'v1'],
  ['arm64', 'v8'],
  ['arm', 'v7'],
]);

function architectureOf(name: string): string {
  return ARCHITECTURE_ALIASES.get(name) ?? name;
}

/** Reads `os/architecture[/variant]`. */
export function parsePlatform(text: string): Platform {
  const [, os, architecture, variant] = /^(\w+)\/(\w+)(?:\/([\w.]+))?$/.exec(text.toLowerCase()) ?? [];
  if (!os || !architecture) {
    throw new SyntaxError(`${JSON.stringify(text)} is not a platform: write it like linux/amd64 or linux/arm/v7`);
  }
  return { os, architecture: architectureOf(architecture), ...(variant && { variant }) };
}

export function formatPlatform({ os, architecture, variant }: Platform): string {
  return variant ? `${os}/${architecture}/${variant}` : `${os}/${architecture}`;
}

/** The platform of the containers that this machine runs. */
export function hostPlatform(): Platform {
  return { os: 'linux', architecture: architectureOf(process.arch) };
}

/** Whether `offered` satisfies `wanted`. A wanted platform with no variant matches every variant. */
export function matchesPlatform(offered: Platform, wanted: Platform): boolean {
  const architecture = architectureOf(offered.architecture);
  if (offered.os !== wanted.os || architecture !== architectureOf(wanted.architecture)) return false;
  return !wanted.variant || wanted.variant === (offered.variant ?? IMPLIED_VARIANTS.get(architecture));
}
