export interface Platform {
  readonly os: string;
  readonly architecture: string;
  readonly variant?: string;
  readonly 'os.version'?: string;
}

const ARCHITECTURE_ALIASES = new Map([
  ['x64', 'amd64'],
  ['x86_64', 'amd64'],
  ['x86-64', 'amd64'],
  ['armhf', 'arm'],
  ['armel', 'arm'],
  ['aarch64', 'arm64'],
  ['ia32', '386'],
  ['i386', '386'],
]);
const IMPLIED_VARIANTS = new Map([
  ['amd64', 'v1'],
  ['arm64', 'v8'],
  ['arm', 'v7'],
  ['armel', 'v6'],
]);

function architectureOf(name: string): string {
  return ARCHITECTURE_ALIASES.get(name) ?? name;
}

/** Reads `os/architecture[/variant]`. */
export function parsePlatform(text: string): Platform {
  const [, os, architecture, written] = /^(\w+)\/([\w-]+)(?:\/([\w.]+))?$/.exec(text.toLowerCase()) ?? [];
  if (!os || !architecture) {
    throw new SyntaxError(`${JSON.stringify(text)} is not a platform: write it like linux/amd64 or linux/arm/v7`);
  }
  const variant = written ?? (architecture === 'armel' ? IMPLIED_VARIANTS.get(architecture) : undefined);
  return { os, architecture: architectureOf(architecture), ...(variant && { variant }) };
}

export function formatPlatform({ os, architecture, variant }: Platform): string {
  return variant ? `${os}/${architecture}/${variant}` : `${os}/${architecture}`;
}

/** The platform of the containers that this machine runs. */
export function hostPlatform(): Platform {
  return { os: 'linux', architecture: architectureOf(process.arch) };
}

/** A platform's architecture, and its variant as a number. */
function levelOf({ architecture: name, variant }: Platform): { architecture: string; level: number } {
  const architecture = architectureOf(name);
  const written = variant || IMPLIED_VARIANTS.get(name) || IMPLIED_VARIANTS.get(architecture) || '';
  return { architecture, level: Number(/\d+(?:\.\d+)?/.exec(written)?.[0] ?? 0) };
}

/** Whether two platforms are the same, however they are spelt. */
export function isSamePlatform(a: Platform, b: Platform): boolean {
  const [first, second] = [levelOf(a), levelOf(b)];
  return a.os === b.os && first.architecture === second.architecture && first.level === second.level;
}

interface Offer {
  readonly platform?: Platform;
}

/** Returns the offers of the highest variant that a processor of `host` can run, in its own architecture. */
export function bestVariants<Each extends Offer>(offers: readonly Each[], host: Platform): Each[] {
  const limit = levelOf(host);
  const fitting = offers.flatMap((offer) => {
    const own = offer.platform?.os === host.os ? levelOf(offer.platform) : undefined;
    return own?.architecture === limit.architecture && own.level <= limit.level ? [{ offer, level: own.level }] : [];
  });
  const best = Math.max(...fitting.map(({ level }) => level));
  return fitting.filter(({ level }) => level === best).map(({ offer }) => offer);
}

/** The 32-bit architecture that containerd turns to when an image lacks a node's own. */
const FALLBACKS = new Map([
  ['amd64', { architecture: '386' }],
  ['arm64', { architecture: 'arm', variant: 'v8' }],
]);

/**
 * Returns the offers that containerd may run on a node. There are several if they differ only in what a node's
 * platform does not say, such as the version of Windows or the variant of 32-bit Arm.
 */
export function runnableOn<Each extends Offer>(offers: readonly Each[], node: Platform): Each[] {
  const { os, variant } = node;
  const architecture = architectureOf(node.architecture);
  const anyVariant = offers.filter(
    ({ platform }) => platform?.os === os && architectureOf(platform.architecture) === architecture,
  );
  if (architecture === 'arm' && !variant) return anyVariant;
  const fallback = FALLBACKS.get(architecture);
  const choices = [bestVariants(offers, node), fallback ? bestVariants(offers, { os, ...fallback }) : []];
  // A node that names no variant may have a newer one than the least.
  return choices.find((choice) => choice.length > 0) ?? (variant ? [] : anyVariant);
}
