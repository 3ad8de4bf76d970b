import { mapBounded } from '../../lib/base/concurrency.ts';
import { messageOf } from '../../lib/base/message.ts';
import { CopyState } from '../../lib/oci/copy/state.ts';
import { formatRepository, parseReference } from '../../lib/oci/reference.ts';
import { connectToCache } from '../cluster/cache.ts';
import { type Context, ReportedFailure } from '../context.ts';
import { commandLog, type OutputOptions, printJson } from '../mirror/reporting.ts';
import { type KuikRegistryOptions, openKuikRegistry, parseKuikPath } from './kuik-registry.ts';
import { KuikResources } from './kuik-resources.ts';
import { Objects } from './objects.ts';
import { type Migration, RepositoryMigration } from './repository.ts';
import { changeFor, OUTCOMES, type Step } from './steps.ts';

export interface MigrateFlags extends KuikRegistryOptions, OutputOptions {
  readonly dryRun?: boolean;
  readonly public?: readonly string[];
}

const REPOSITORIES_AT_ONCE = 4;
const LEVELS = { done: 'info', planned: 'info', unchanged: 'debug', skipped: 'warn', failed: 'error' } as const;

export async function migrateKuik(flags: MigrateFlags, context: Context): Promise<void> {
  const { signal } = context;
  const log = commandLog(context, flags);
  const steps: Step[] = [];
  const report = (step: Step): void => {
    steps.push(step);
    log[LEVELS[step.outcome]](`${step.outcome} ${step.kind} ${step.name}${step.message ? `: ${step.message}` : ''}`);
  };

  await using cache = await connectToCache(flags, context);
  await using registry = await openKuikRegistry(cache.client, flags, context);
  const change = changeFor(flags.dryRun);
  const { images } = await cache.control.call('images', {}, signal);
  await migrateAll({
    cache,
    registry,
    change,
    signal,
    report,
    kuik: await KuikResources.read(cache.client, signal),
    objects: await Objects.read(cache.client, change, signal),
    stored: Map.groupBy(images, ({ image }) => formatRepository(parseReference(image))),
    publicPatterns: flags.public ?? [],
    copyState: new CopyState(),
  });

  const byOutcome = Map.groupBy(steps, ({ outcome }) => outcome);
  const counts = OUTCOMES.flatMap((outcome) =>
    byOutcome.has(outcome) ? `${byOutcome.get(outcome)?.length} ${outcome}` : [],
  );
  log.info(
    (signal.aborted ? 'interrupted; run it again to resume: ' : '') + (counts.join(', ') || 'kuik has no images'),
  );
  const ok = !byOutcome.has('failed') && !signal.aborted;
  if (flags.output === 'json') printJson(context, { ok, steps });
  if (!ok) throw new ReportedFailure();
}

async function migrateAll(run: Migration): Promise<void> {
  const { kuik, registry, report, signal } = run;
  for (const object of kuik.invalid) report({ ...object, outcome: 'skipped', message: 'it names no image' });
  const repositories = new Set([...kuik.images.keys(), ...kuik.repositories.keys()]);
  for (const path of registry.paths) {
    const name = parseKuikPath(path);
    if (name) repositories.add(formatRepository(name));
    else
      report({
        kind: 'image',
        name: path,
        outcome: 'skipped',
        message: 'kuik did not store it: its path does not start with a registry',
      });
  }
  await mapBounded([...repositories].sort(), REPOSITORIES_AT_ONCE, async (name) => {
    try {
      await new RepositoryMigration(run, parseReference(name)).run();
    } catch (error) {
      if (!signal.aborted) report({ kind: 'Repository', name, outcome: 'failed', message: messageOf(error) });
    }
  });
}
