import { isWanted, type PlatformChoice } from '../lib/oci/copy/platforms.ts';
import { hostPlatform, type Platform, parsePlatform } from '../lib/oci/platform.ts';
import type { Check } from './checking.ts';
import type { Step } from './model.ts';

/** Parses a platform, including regctl's forms: `local`, a bare architecture, and `,osver=` for Windows. */
export function parseWantedPlatform(text: string): Platform {
  const [name = '', osVersion] = text.split(/,osver(?:sion)?=/);
  if (name === 'local' || name === 'linux') return hostPlatform();
  const platform = parsePlatform(/^(?:amd64|arm64|arm|386|s390x|ppc64le|riscv64)$/.test(name) ? `linux/${name}` : name);
  return osVersion ? { ...platform, 'os.version': osVersion } : platform;
}

export function compilePlatforms(
  check: Check,
  { platform, platforms = [], platformFilter }: Pick<Step, 'platform' | 'platforms' | 'platformFilter'>,
): PlatformChoice | undefined {
  if (platform) return { one: check(['platform'], () => parseWantedPlatform(platform)) };
  if (platforms.length > 0) {
    const wanted = platforms.map((text, index) =>
      text ? check(['platforms', index], () => parseWantedPlatform(text)) : undefined,
    );
    return { keep: (offered) => wanted.some((one) => (one && offered ? isWanted(offered, one) : one === offered)) };
  }
  const { os = [], arch = [] } = platformFilter ?? {};
  if (os.length + arch.length === 0) return undefined;
  return {
    strict: true,
    keep: (offered) =>
      passes(os, offered?.os, offered?.['os.version']) && passes(arch, offered?.architecture, offered?.variant),
  };
}

/** Whether a name and its detail match one `name[:detail]` in the list. */
function passes(list: readonly string[], name: string | undefined, detail: string | undefined): boolean {
  if (list.length === 0 || !name) return true;
  return list.some((item) => item === name || (detail ? item === `${name}:${detail}` : item.startsWith(`${name}:`)));
}

/**
 * Returns the tag for one platform's manifest. The highest variant of an architecture among `siblings` gets no variant
 * suffix.
 */
export function platformTag(tag: string, platform: Platform, siblings: readonly Platform[]): string {
  const { os, architecture, variant = '' } = platform;
  if (os === 'windows') return [tag, architecture, os, platform['os.version']].filter(Boolean).join('-');
  const outranked = siblings.some((other) => other.architecture === architecture && (other.variant ?? '') > variant);
  return `${tag}-${architecture}${outranked ? variant : ''}`;
}
