import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  coveredRegistries,
  derivedSecretName,
  deriveSecret,
  isDerivedFrom,
  sourceSecretNames,
} from '../../../lib/admission/pull-secret.ts';
import { matchingCredentials, readKeyring } from '../../../lib/credentials/keyring.ts';
import { toProxyReference } from '../../../lib/oci/cache-name.ts';
import { parseReference } from '../../../lib/oci/reference.ts';

const PROXY = 'localhost:7439';
const encode = (value) => Buffer.from(typeof value === 'string' ? value : JSON.stringify(value)).toString('base64');
const secretOf = (auths) => ({
  metadata: { name: 'login', namespace: 'shop', uid: 'u-1' },
  type: 'kubernetes.io/dockerconfigjson',
  data: { '.dockerconfigjson': encode({ auths }) },
});
/** A Secret in which each key's user is called as the key is numbered. */
const secretFor = (...keys) => secretOf(Object.fromEntries(keys.map((key, n) => [key, { auth: encode(`u${n}:p`) }])));
const users = (secret, image) =>
  matchingCredentials(readKeyring(secret), parseReference(image)).map((it) => it.username);
const rewritten = (image) => toProxyReference(parseReference(image), PROXY);

describe("the kubelet's matching", () => {
  test.each([
    ['reg.io', 'reg.io/app', true],
    ['https://reg.io/v2/', 'reg.io/app', true],
    ['http://reg.io/v1/team', 'reg.io/team/app', true],
    ['reg.io', 'reg.io.evil.com/app', false],
    ['reg.io', 'reg.io:5000/app', false],
    ['reg.io:5000', 'reg.io:5000/app', true],
    ['reg.io/team', 'reg.io/teamwork/app', true],
    ['reg.io/team/', 'reg.io/teamwork/app', false],
    ['*.reg.io', 'eu.reg.io/app', true],
    ['*.reg.io', 'a.eu.reg.io/app', false],
    ['*.reg.io', 'reg.io/app', false],
    ['e*u*.reg.*', 'e-u-1.reg.dev/app', true],
    ['ab*ba.io', 'aba.io/app', false],
    ['https://index.docker.io/v1/', 'nginx', true],
    ['docker.io/team', 'team/app', true],
    ['https://index.docker.io/v1/', 'quay.io/app', false],
    ['*.*.*', 'nginx', false],
  ])('%s for %s: %s, before and after the rewrite', (key, image, matches) => {
    const source = secretFor(key);
    const derived = deriveSecret(source, [parseReference(image).registry], [PROXY]);
    expect(users(source, image)).toEqual(matches ? ['u0'] : []);
    expect(users(derived, rewritten(image))).toEqual(matches ? ['u0'] : []);
  });

  test('tries long paths first and globs last', () => {
    expect(users(secretFor('*.io', 'reg.io', 'reg.io/a/b', 'reg.io/a'), 'reg.io/a/b')).toEqual([
      'u2',
      'u3',
      'u1',
      'u0',
    ]);
  });

  test('reads the old type, fields in any case, and passwords with colons', () => {
    const data = { '.dockercfg': encode({ 'reg.io': { Username: 'me', Password: 'a:b' } }) };
    expect(readKeyring({ type: 'kubernetes.io/dockercfg', data })).toEqual([
      { host: 'reg.io', path: '', credential: { username: 'me', password: 'a:b' } },
    ]);
  });

  test('passes over what is malformed', () => {
    const mixed = secretOf({ 'a.io': null, 'b.io': { auth: '!' }, '': {}, 'reg.io': { auth: encode('me:p') } });
    expect(readKeyring(mixed).map(({ host }) => host)).toEqual(['reg.io']);
    expect(readKeyring({ ...mixed, data: { '.dockerconfigjson': encode('{') } })).toEqual([]);
    expect(readKeyring({ ...mixed, type: 'Opaque' })).toEqual([]);
  });
});

describe('a derived secret', () => {
  test('neither loses nor widens a credential', async () => {
    const hosts = ['a.io', 'b.a.io', 'a.io.b', 'a.io:5000', 'docker.io', 'index.docker.io'];
    const key = fc
      .tuple(
        fc.constantFrom('', 'https://', 'http://'),
        fc.constantFrom(...hosts, '*.io', '*.a.io', 'a.*:5000', '*.*.*'),
        fc.constantFrom('', '/', '/v1/', '/v2/x', '/x', '/x/', '/x/y'),
      )
      .map((parts) => parts.join(''));
    const image = fc.tuple(fc.constantFrom(...hosts), fc.constantFrom('x/y', 'xx/y', 'y')).map((it) => it.join('/'));
    await fc.assert(
      fc.property(fc.uniqueArray(key, { maxLength: 8 }), image, image, (keys, used, other) => {
        const source = secretFor(...keys);
        const derived = deriveSecret(source, [parseReference(used).registry], [PROXY]);
        expect(users(derived, rewritten(used)).sort()).toEqual(users(source, used).sort());
        expect(users(source, other)).toEqual(expect.arrayContaining(users(derived, rewritten(other))));
        expect(users(derived, other)).toEqual([]);
      }),
      { numRuns: 500 },
    );
  });

  test('is extended without forgetting, and follows a rotation', () => {
    const first = deriveSecret(secretFor('*.reg.io'), ['eu.reg.io'], [PROXY]);
    const second = deriveSecret(secretFor('old.io', '*.reg.io'), ['us.reg.io'], [PROXY], first);
    expect(coveredRegistries(second)).toEqual(['eu.reg.io', 'us.reg.io']);
    expect(users(second, rewritten('eu.reg.io/app'))).toEqual(['u1', 'u0']);
    const settled = deriveSecret(secretFor('old.io', '*.reg.io'), [], [PROXY], second, () => false);
    expect(users(settled, rewritten('eu.reg.io/app'))).toEqual(['u1']);
    expect(deriveSecret(secretFor('old.io', '*.reg.io'), ['eu.reg.io'], [PROXY], second)).toEqual(second);
  });

  test('belongs to its source', () => {
    const derived = deriveSecret(secretFor('reg.io'), [], [PROXY]);
    expect(derived.metadata.ownerReferences).toEqual([{ apiVersion: 'v1', kind: 'Secret', name: 'login', uid: 'u-1' }]);
    expect([isDerivedFrom(derived, 'login'), isDerivedFrom(derived, 'other'), isDerivedFrom({}, 'login')]).toEqual([
      true,
      false,
      false,
    ]);
  });

  test('has a valid name of its own', () => {
    const names = ['a', 'shared-logins', `${'a.'.repeat(126)}a`, `${'a.'.repeat(126)}b`].map(derivedSecretName);
    expect(names[0]).toBe('larder-a');
    expect(new Set([...names, 'larder-shared-logins']).size).toBe(5);
    for (const name of names) expect(name).toMatch(/^(?=.{1,253}$)[a-z0-9]+([.-][a-z0-9]+)*$/);
  });

  test("is told from a pod's own secrets", () => {
    const imagePullSecrets = ['a', 'larder-a', 'larder-b', 'larder-shared-logins', '', '..', 'a/b'].map((name) => ({
      name,
    }));
    expect(sourceSecretNames({ spec: { imagePullSecrets } })).toEqual(['a', 'larder-b']);
  });
});
