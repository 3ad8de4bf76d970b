import type { Reference } from '../../lib/oci/reference.ts';
import { parseLocation } from '../../mirror/location.ts';
import type { Step } from '../../mirror/model.ts';
import { parseWantedPlatform } from '../../mirror/platforms.ts';
import { argument } from '../checked-option.ts';

export function locationArgument(text: string): Reference {
  return argument(() => parseLocation(text));
}

/**
 * Turns `--platform` flags into a step's keys. One flag selects that platform's manifest, and several select an index
 * of them.
 */
export function platformKeys(platforms: readonly string[] = []): Pick<Step, 'platform' | 'platforms'> {
  for (const platform of platforms) argument(() => parseWantedPlatform(platform));
  return platforms.length === 1 ? { platform: platforms[0] } : { platforms };
}
