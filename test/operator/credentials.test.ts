import { expect, test } from 'vitest';
import { deriveSecret } from '../../lib/admission/pull-secret.ts';
import { matchingCredentials, readKeyring } from '../../lib/credentials/keyring.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { Credentials } from '../../operator/secrets/credentials.ts';
import { SecretUsage } from '../../operator/secrets/secret-usage.ts';

const IMAGE = 'r.test/app:1';
const PROXY = 'localhost:7439';

const secretWith = (...passwords: string[]) => {
  const auths = Object.fromEntries(passwords.map((password, n) => [`r.test#${n}`, { username: 'user', password }]));
  const data = { '.dockerconfigjson': btoa(JSON.stringify({ auths })) };
  return { metadata: { name: 'registry' }, type: 'kubernetes.io/dockerconfigjson', data };
};
const consumerIn = (namespace: string, images = [IMAGE]) => ({ namespace, images, pullSecrets: ['registry'] });

test("one tenant's credentials do not crowd out another's", () => {
  const usage = Object.assign(new Indexer({ image: ({ images }) => images }), { proxy: PROXY });
  const secrets = new Indexer();
  for (let n = 0; n < 30; n++) {
    usage.set(`Pod/a-${n}/app`, consumerIn(`a-${n}`));
    secrets.set(`a-${n}/registry`, secretWith(...Array.from({ length: 50 }, (_, m) => `junk-${n}-${m}`)));
  }
  usage.set('Pod/z/app', consumerIn('z'));
  secrets.set('z/registry', secretWith('right'));
  const repositories = new Indexer({ repository: () => [] });
  const found = new Credentials(
    { namespace: 'larder', watch: () => new Indexer(), usage, repositories, cachedImages: new Indexer() },
    secrets,
  ).for(IMAGE);
  expect([found.length, found[30].password]).toEqual([200, 'right']);
});

test('a derived secret keeps the first and the last password through many rotations, and none that was removed', () => {
  const passwordsIn = (secret) =>
    matchingCredentials(readKeyring(secret), { registry: PROXY, repository: 'r.test/app' }).map(
      ({ password }) => password,
    );
  const rotated = ['a', 'b', 'c', 'd', 'e'].reduce(
    (before, password) => deriveSecret(secretWith(password), [], [PROXY], before),
    undefined,
  );
  expect(passwordsIn(rotated).sort()).toEqual(['a', 'd', 'e']);
  expect(deriveSecret(secretWith('e'), [], [PROXY], rotated)).toEqual(rotated);
  expect(passwordsIn(deriveSecret(secretWith(), [], [PROXY], rotated))).toEqual([]);
});

test("only a change in a secret's images is reported, not each pod", () => {
  const usage = new Indexer();
  const changes: string[] = [];
  const secretUsage = new SecretUsage(usage, (secret) => changes.push(secret));
  for (const pod of ['one', 'two']) usage.set(pod, consumerIn('shop'));
  usage.set('one', undefined);
  expect([changes, secretUsage.imagesOf('shop/registry')]).toEqual([['shop/registry'], [IMAGE]]);
  usage.set('two', undefined);
  expect([changes.length, secretUsage.imagesOf('shop/registry')]).toEqual([2, []]);
});

test('after a change of port, a derived secret has each credential for both ports, the rotated one too', () => {
  const rotated = deriveSecret(secretWith('b'), [], [PROXY], deriveSecret(secretWith('a'), [], [PROXY]));
  const moved = deriveSecret(secretWith('b'), [], ['localhost:7500', PROXY], rotated);
  const text = (secret) => atob(secret.data['.dockerconfigjson']);
  const onlyNew = deriveSecret(secretWith('b'), [], ['localhost:7500'], moved);
  expect(text(onlyNew)).toBe(text(rotated).replaceAll(PROXY, 'localhost:7500'));
  expect(JSON.parse(text(moved)).auths).toEqual({
    ...JSON.parse(text(rotated)).auths,
    ...JSON.parse(text(onlyNew)).auths,
  });
  expect(deriveSecret(secretWith('b'), [], ['localhost:7500', PROXY], moved)).toEqual(moved);
});
