import { expect, onTestFinished, test } from 'vitest';
import { Engine } from '../../../mirror/engine.ts';
import { serve } from '../../../mirror/server.ts';
import { randomImage } from '../../support/images.ts';
import { tagsOf, twoRegistries } from './setup.ts';

/** An engine whose waits end when the test says. */
function engineOf(file) {
  const waits: { ms: number; end: () => void }[] = [];
  const warnings: string[] = [];
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const sleep = (ms: number, signal: AbortSignal) =>
    new Promise<void>((end, reject) => {
      waits.push({ ms, end });
      signal.addEventListener('abort', () => reject(signal.reason));
    });
  const warn = (message: string) => void warnings.push(message);
  const engine = new Engine(
    file,
    { settingsFor: () => ({ plainHttp: true }), credential: async () => undefined, sleep },
    warn,
  );
  return { engine, waits, warnings, stop, options: { signal: stop.signal, observer: { warn } } };
}

test('a server first copies only what is missing, then everything at each tick', async () => {
  const { from, to, step } = await twoRegistries();
  for (const tag of ['1', '2', 'other']) from.add(`app:${tag}`, randomImage());
  const old = to.add('app:1', randomImage());
  const { 1: one, 2: two } = tagsOf(from, 'app');
  const sync = [
    step({ type: 'repository', tags: { allow: ['\\d'] }, interval: '1h' }),
    step({ target: `${to.host}/never:1` }),
  ];
  const { engine, waits, warnings, stop, options } = engineOf({ sync });
  const served = serve(engine, options);

  await expect.poll(() => waits.length).toBe(1);
  expect(tagsOf(to, 'app')).toEqual({ 1: old.digest, 2: two });
  expect(waits[0]!.ms).toBeCloseTo(3_600_000, -4);
  waits[0]!.end();
  await expect.poll(() => tagsOf(to, 'app')).toEqual({ 1: one, 2: two });

  stop.abort();
  expect(await served).toEqual({ everFailed: false, lastFailed: false });
  expect([warnings, tagsOf(to, 'never')]).toEqual([[expect.stringContaining('sync[1]: has no schedule')], {}]);
});

test('a failure is remembered after the step recovers, and a platform is resolved once', async () => {
  const { from, step } = await twoRegistries();
  const { engine, waits, stop, options } = engineOf({
    defaults: { schedule: '@daily' },
    sync: [step({ platform: 'local' })],
  });
  const served = serve(engine, options);
  for (const tick of [1, 2, 3]) {
    await expect.poll(() => waits.length).toBe(tick);
    if (tick === 1) from.add('app:1', randomImage());
    if (tick < 3) waits.at(-1)!.end();
  }
  stop.abort();
  expect(await served).toEqual({ everFailed: true, lastFailed: false });
  // The first GET confirms that the tag is missing.
  expect(from.seen('GET', 'manifest').map(({ tagOrDigest }) => tagOrDigest.slice(0, 7))).toEqual(['1', 'sha256:']);
});

test('a step that sets an interval inherits no schedule', () => {
  const sync = [{ interval: '2h' }, {}].map((keys) => ({
    source: 'a.test/a',
    target: 'b.test/b',
    type: 'image',
    ...keys,
  }));
  const { engine } = engineOf({ defaults: { schedule: '@daily', interval: '1h' }, sync });
  expect(engine.tasks.map(({ schedule }) => schedule?.text)).toEqual(['@every 2h', '@daily']);
});

test('a copy waits at least five minutes at a time for pull quota, and spends none meanwhile', async () => {
  const { from, step } = await twoRegistries();
  from.add('app:1', randomImage());
  let remaining = 3;
  from.inject((_, response) => void response.setHeader('ratelimit-remaining', `${remaining};w=21600`));
  const { engine, waits, options } = engineOf({ sync: [step({ ratelimit: { min: 10, retry: '1s' } })] });
  const running = engine.run(options);
  await expect.poll(() => waits.map(({ ms }) => ms)).toEqual([300_000]);
  expect(from.seen('GET')).toEqual([]);
  remaining = 10;
  waits[0]!.end();
  expect((await running).counts.copied).toBe(1);
});

test.each([
  [{ target: 'b.test/{{env "HOME"}}' }, /target: .*env/],
  [{ backup: '{{file "/etc/hostname"}}' }, /backup: .*file/],
  [{ source: 'ocidir:///tmp' }, /source: ocidir/],
  [{ target: '{{"ocidir"}}:///tmp' }, /target: ocidir/],
])('with no environment given, %j cannot reach the machine', (keys, message) => {
  expect(() => engineOf({ sync: [{ source: 'a.test/a', target: 'b.test/b', type: 'image', ...keys }] })).toThrow(
    message,
  );
});
