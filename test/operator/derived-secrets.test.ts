import { expect, test } from 'vitest';
import { deriveSecret } from '../../lib/admission/pull-secret.ts';
import { configOf } from '../../lib/config/load.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { derivedSecretController } from '../../operator/secrets/derived.ts';
import { DAY_MS, movableClock } from '../support/clock.ts';

const PROXY = 'localhost:7439';
const IMAGE = 'reg.test/app:1';

function sourceWith(password: string) {
  const config = JSON.stringify({ auths: { 'reg.test': { auth: btoa(`ann:${password}`) } } });
  const metadata = { name: 'login', namespace: 'shop', uid: 'u' };
  return { metadata, type: 'kubernetes.io/dockerconfigjson', data: { '.dockerconfigjson': btoa(config) } };
}

test.for([
  ['is gone', { failure: { reason: 'Unreachable' } }, true],
  ['has lost the repository', { failure: { reason: 'NotFound' } }, true],
  ['works', {}, false],
  ['refuses', { failure: { reason: 'LoginRefused' } }, false],
] as const)(
  'a rotated password outlasts 30 days only if its registry cannot approve the next: it %s',
  async ([, lastCheck, isKept]) => {
    const advance = movableClock();
    const [secrets, access, lastChecks] = [new Indexer<any>(), new Indexer<any>(), new Indexer<any>()];
    const consumer = { namespace: 'shop', pullSecrets: ['login', 'larder-login'], images: [IMAGE] };
    const { reconcile } = derivedSecretController({
      client: { replace: async (_, secret) => secrets.set('shop/larder-login', secret) },
      config: { current: configOf() },
      usage: {
        proxy: PROXY,
        policy: { proxies: [PROXY] },
        namespaces: new Map(),
        subscribe: (listener) => listener('pod', consumer),
      },
      secrets,
      access,
      lastChecks,
    } as any);
    secrets.set('shop/larder-login', deriveSecret(sourceWith('old'), ['reg.test'], [PROXY]));
    secrets.set('shop/login', sourceWith('new'));
    access.set(IMAGE, { approved: new Map() });
    lastChecks.set(IMAGE, lastCheck);
    const keepsOld = async () => {
      await reconcile('shop/login', new AbortController().signal);
      return atob(secrets.get('shop/larder-login').data['.dockerconfigjson']).includes(btoa('ann:old'));
    };
    expect(await keepsOld()).toBe(true);
    advance(31 * DAY_MS);
    expect(await keepsOld()).toBe(isKept);
  },
);
