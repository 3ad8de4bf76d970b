import { expect, test } from 'vitest';
import { callerAt } from '../../webhook/callers.ts';

const registered = (path?: string) => ({
  metadata: { name: 'zzz-larder', uid: 'uid' },
  webhooks: [{ clientConfig: { service: { path: '/mutate' } } }, { clientConfig: { service: { path } } }],
});

test('the public paths are trusted only while the API server has no secret one to call', () => {
  for (const path of ['/', '/mutate']) {
    const callers = [registered(), registered('/uid/a'), undefined].map((it) => callerAt(path, it));
    expect(callers).toEqual([{ trusted: true }, { trusted: false }, { trusted: false }]);
  }
});

test("a secret path holds the registration's UID, and works before the webhook has seen it written", () => {
  expect(callerAt('/uid/a', registered())).toEqual({ trusted: true, webhook: 'a' });
  for (const path of ['/other/a', '//a', '/uid', '/x/uid/a', '/undefined/a']) {
    expect([callerAt(path, registered('/uid/a')), callerAt(path, undefined)]).toEqual([undefined, undefined]);
  }
});
