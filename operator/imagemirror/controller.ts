import { isDeepStrictEqual } from 'node:util';
import { type ImageMirror, type ImageMirrorStatus, ImageMirrors } from '../../crds/imagemirror.ts';
import { type ConditionState, condition, conditionOf, toConditions } from '../../lib/kube/conditions.ts';
import type { ControllerSpec } from '../../lib/kube/controller.ts';
import { atEarliest, type Outcome } from '../../lib/kube/controller.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { InvalidSyncError } from '../../mirror/checking.ts';
import type { Environment, Watch } from '../runtime/environment.ts';
import type { Replicas } from '../store/replicas.ts';
import { MissingSecretError, Runner } from './runner.ts';
import { afterRun, dueAt, readiness, scheduleOf, triggerOf } from './status.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config' | 'env' | 'events' | 'namespace'> {
  readonly watch: Watch;
  readonly replicas: Replicas;
}

const MIRRORS_AT_ONCE = 3;
const SECRET_RETRY_MS = 15_000;

const IDLE = condition('Running', false, 'Idle', 'No run is under way.');
const RUNNING = condition('Running', true, 'Copying', 'A run is under way.');
const FIRST_RUN = condition('Ready', undefined, 'Pending', 'This spec has yet to finish a run.');
const SUSPENDED = condition('Ready', undefined, 'Suspended', 'spec.suspend is set.');

export function imageMirrorController(deps: Dependencies): ControllerSpec {
  const { client, config, env, events, namespace, watch, replicas } = deps;
  const runner = new Runner({ client, config, env, namespace, replicas });
  const running = new Map<string, AbortController>();
  const queue = new WorkQueue();

  const transform = (mirror: ImageMirror): { version: string; trigger: string | undefined } => ({
    version: `${mirror.metadata.uid} ${mirror.metadata.generation}`,
    trigger: triggerOf(mirror),
  });
  watch(ImageMirrors, { transform }).subscribe((name, now, before) => {
    // A run is stopped when its spec has changed or been deleted. The next run keeps what has been copied.
    if (now?.version !== before?.version) running.get(name)?.abort();
    queue.add(name);
  });
  return { name: 'imagemirror', queue, reconcile, workers: MIRRORS_AT_ONCE };

  async function reconcile(name: string, signal: AbortSignal): Promise<Outcome> {
    const stop = new AbortController();
    running.set(name, stop);
    try {
      // The object is read from the API server, because a stale informer would repeat the last run.
      const mirror = await client.get(ImageMirrors, { name }, signal);
      if (!mirror) return undefined;
      if (mirror.spec.suspend) return await writeStatus(mirror, [SUSPENDED, IDLE], { nextRunAt: undefined });
      const due = dueAt(mirror);
      if (due === undefined || due > Date.now()) return atEarliest(due);
      return await run(mirror, AbortSignal.any([signal, stop.signal]));
    } catch (error) {
      if (stop.signal.aborted) return undefined;
      throw error;
    } finally {
      running.delete(name);
    }
  }

  async function run(mirror: ImageMirror, signal: AbortSignal): Promise<Outcome> {
    const { metadata, spec, status } = mirror;
    const ranBefore = status?.lastRun?.generation === metadata.generation;
    const previousReady = (ranBefore && conditionOf(status?.conditions, 'Ready')) || FIRST_RUN;
    try {
      const schedule = scheduleOf(spec);
      const result = await runner.run(spec, signal, () => writeStatus(mirror, [previousReady, RUNNING]));
      if (result.interrupted) return undefined;
      const ready = readiness(result);
      const after = afterRun(mirror, result, schedule, Date.now());
      await writeStatus(mirror, [ready, IDLE], after);
      if (!result.ok) events.warning(ImageMirrors, metadata, ready.reason, ready.message);
      else if (result.counts.copied > 0) events.normal(ImageMirrors, metadata, ready.reason, ready.message);
      return atEarliest(dueAt({ ...mirror, status: after }));
    } catch (error) {
      if (error instanceof InvalidSyncError) return stall(mirror, 'InvalidSpec', error);
      if (!(error instanceof MissingSecretError)) throw error;
      await stall(mirror, 'SecretMissing', error);
      return { afterMs: SECRET_RETRY_MS };
    }
  }

  function stall(mirror: ImageMirror, reason: string, { message }: Error): Promise<undefined> {
    const known = conditionOf(mirror.status?.conditions, 'Ready')?.message === message;
    if (!known) events.warning(ImageMirrors, mirror.metadata, reason, message);
    return writeStatus(mirror, [condition('Ready', false, reason, message), IDLE]);
  }

  /** Patches the status, whatever the object's version. A run is long, and a conflict would lose its result. */
  async function writeStatus(
    { metadata }: ImageMirror,
    states: ConditionState[],
    changes: ImageMirrorStatus = {},
  ): Promise<undefined> {
    const current = await client.get(ImageMirrors, metadata);
    if (!current || current.metadata.uid !== metadata.uid) return;
    const observedGeneration = metadata.generation;
    const conditions = toConditions(states, current.status?.conditions, observedGeneration, Date.now());
    const status = JSON.parse(
      JSON.stringify({ ...current.status, ...changes, observedGeneration, conditions }),
    ) as ImageMirrorStatus;
    if (isDeepStrictEqual(status, current.status)) return;
    const body = [
      { op: 'test', path: '/metadata/uid', value: metadata.uid },
      { op: 'add', path: '/status', value: status },
    ];
    await client.patch(ImageMirrors, metadata, { type: 'json', body, subresource: 'status' });
  }
}
