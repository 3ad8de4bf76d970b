import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { SlowCalls } from '../../cache/control/slow-calls.ts';

test.for(['during the next call', 'between two calls'])('a slow failure %s is reported once', async (when) => {
  const [calls, work] = [new SlowCalls<string>(1), Promise.withResolvers<string>()];
  const ask = (image: string) => calls.answer({ image }, async () => 'anew');
  expect(await calls.answer({ image: 'a' }, () => work.promise)).toBe('late');
  expect([await ask('a'), await ask('b')]).toEqual(['late', 'anew']);

  const waiting = when === 'during the next call' ? ask('a') : undefined;
  work.reject(new Error('timed out'));
  await expect(waiting ?? setImmediate().then(() => ask('a'))).rejects.toThrow('timed out');
  expect(await ask('a')).toBe('anew');
});
