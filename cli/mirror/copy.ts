import { quoteTemplate } from '../../lib/go/template/template.ts';
import { formatReference, type Reference } from '../../lib/oci/reference.ts';
import { messageOf } from '../../lib/service/log.ts';
import { parseLocation } from '../../mirror/location.ts';
import type { Step } from '../../mirror/model.ts';
import { parseWantedPlatform } from '../../mirror/platforms.ts';
import { type Context, UsageError } from '../context.ts';
import type { RegistryOptions } from '../registry-options.ts';
import { commandLog, conclude, type OutputOptions } from './reporting.ts';
import { runModel } from './run.ts';

export interface CopyFlags extends RegistryOptions, OutputOptions {
  readonly platform?: readonly string[];
  readonly immutable?: boolean;
  readonly backup?: string;
  readonly allTags?: boolean;
  readonly referrers?: boolean;
  readonly digestTags?: boolean;
  readonly dryRun?: boolean;
}

/** Makes a fault in an argument bad usage. */
export function argument<T>(parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    throw new UsageError(messageOf(cause), { cause });
  }
}

export function locationArgument(text: string): Reference {
  return argument(() => parseLocation(text));
}

/** One `--platform` gives that platform's manifest, and several an index of them. */
export function platformKeys(platforms: readonly string[] = []): Pick<Step, 'platform' | 'platforms'> {
  for (const platform of platforms) argument(() => parseWantedPlatform(platform));
  return platforms.length === 1 ? { platform: platforms[0] } : { platforms };
}

export async function copy(from: string, to: string, flags: CopyFlags, context: Context): Promise<void> {
  const [source, target] = [locationArgument(from), locationArgument(to)];
  if (flags.allTags && (source.tag ?? source.digest ?? target.tag ?? target.digest)) {
    throw new UsageError('with --all-tags, name repositories, with no tag or digest');
  }
  const step: Step = {
    source: quoteTemplate(from),
    target: quoteTemplate(formatReference(target.digest ? target : { tag: source.tag, ...target })),
    type: flags.allTags ? 'repository' : 'image',
    existing: flags.immutable ? 'fail' : 'overwrite',
    backup: flags.backup,
    referrers: flags.referrers,
    digestTags: flags.digestTags,
    ...platformKeys(flags.platform),
    at: (...keys) => keys.join('.') || from,
  };
  const log = commandLog(context, { ...flags, verbose: true });
  conclude(
    context,
    flags,
    await runModel(context, { sync: [step] }, { ...flags, log, action: flags.dryRun ? 'check' : 'copy' }),
  );
}
