import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Rules } from '../../../lib/rewrite/rules.ts';

const DIGEST = `sha256:${'a'.repeat(64)}`;
const mapping = (...pairs) => new Rules({ mapping: pairs.map(([pattern, replacement]) => ({ pattern, replacement })) });

describe('one registry', () => {
  test.each([
    ['nginx', 'mirror.test/docker.io/library/nginx', 'mirror.test/nginx'],
    ['team/app:1', 'mirror.test/docker.io/team/app:1', 'mirror.test/team/app:1'],
    [`quay.io/a/b:1@${DIGEST}`, `mirror.test/quay.io/a/b:1@${DIGEST}`, `mirror.test/a/b:1@${DIGEST}`],
    ['registry:5000/app:1', 'mirror.test/registry_5000/app:1', 'mirror.test/app:1'],
    ['mirror.test/app:1', 'mirror.test/app:1', 'mirror.test/app:1'],
    ['mirror.test.example/app', 'mirror.test/mirror.test.example/app', 'mirror.test/app'],
    ['localhost:5000/app', 'localhost:5000/app', 'localhost:5000/app'],
    ['Not An Image', 'Not An Image', 'Not An Image'],
  ])('%s', (image, kept, dropped) => {
    expect(new Rules({ registry: 'mirror.test' }).apply(image)).toBe(kept);
    expect(new Rules({ registry: 'mirror.test', dropSourceHost: true }).apply(image)).toBe(dropped);
  });

  test('takes a path, and exemptions', () => {
    const rules = new Rules({ registry: 'mirror.test:5000/hub/', exempt: ['*.corp.test', 'quay.io/ours'] });
    expect(rules.apply('quay.io/a:1')).toBe('mirror.test:5000/hub/quay.io/a:1');
    expect(rules.apply('eu.corp.test/a:1')).toBe('eu.corp.test/a:1');
    expect(rules.apply('quay.io/ours/a:1')).toBe('quay.io/ours/a:1');
  });

  test.each(['https://mirror.test', 'mirror', 'mirror.test/Team', 'a b.test'])('refuses %s', (registry) => {
    expect(() => new Rules({ registry })).toThrow('is not a registry');
  });
});

describe('a mapping', () => {
  test.each([
    ['(.+/my-image):.*', '$1:latest', 'a.io/my-image:3', 'a.io/my-image:latest'],
    ['docker.io/.*', 'm.io/${repository}:${tag}', 'nginx', 'm.io/nginx:latest'],
    ['.*', 'm.io/${registry}/${repository}:${tag}', 'r.io:5000/a:1', 'm.io/r.io_5000/a:1'],
    ['localhost:5000/.*', 'm.io/${repository}:${tag}', 'localhost:5000/a:1', 'm.io/a:1'],
    ['docker.io/(?P<rest>.*)', 'm.io/${rest}', `nginx:1@${DIGEST}`, `m.io/nginx:1@${DIGEST}`],
    ['docker.io/(.*)', 'm.io/$1', `nginx@${DIGEST}`, `m.io/nginx@${DIGEST}`],
    ['(?i)QUAY.IO/(.*):(.*)', 'm.io/${1}x:$2', 'quay.io/a:1', 'm.io/ax:1'],
    ['(?:quay.io)/.*', 'm.io/fixed${repository}', 'quay.io/a:1', 'm.io/fixed'],
    ['proxy.corp/(.*)', '$1', 'proxy.corp/quay.io/a:1', 'quay.io/a:1'],
    ['(.*):(.*)-alpine', '$1:$2', 'a.io/b:1-alpine', 'a.io/b:1'],
    ['nginx', 'm.io/other', 'nginx', 'nginx'],
    ['(.*)', '$1', 'nginx', 'nginx'],
    ['(.*)', 'm.io/$1', 'nginx:1', 'm.io/docker.io/nginx:1'],
    ['(.*)', '$1-debug', 'a.io/b:1', 'a.io/b:1-debug'],
    ['docker.io/(.*)', 'team/$1', 'nginx:1', 'team/nginx:1'],
  ])('%s to %s maps %s once', (pattern, replacement, image, expected) => {
    const rules = mapping([pattern, replacement]);
    expect(rules.apply(image)).toBe(expected);
    expect(rules.apply(expected)).toBe(expected);
  });

  test('lets the first match win, and keeps its result from later rules', () => {
    const rules = mapping(
      ['ours.io/.*', '${registry}/${repository}:${tag}'],
      ['docker.io/(.*)', 'hub.test/$1'],
      ['(.*)', 'rest.test/$1'],
    );
    expect(['ours.io/a:1', 'a:1', 'hub.test/a:1', 'quay.io/a:1'].map((image) => rules.apply(image))).toEqual([
      'ours.io/a:1',
      'hub.test/a:1',
      'hub.test/a:1',
      'rest.test/quay.io/a:1',
    ]);
  });

  test('comes before the registry', () => {
    const rules = new Rules({ registry: 'm.io', mapping: [{ pattern: 'quay.io/(.*)', replacement: 'q.io/$1' }] });
    expect([rules.apply('quay.io/a:1'), rules.apply('gcr.io/a:1')]).toEqual(['q.io/a:1', 'm.io/gcr.io/a:1']);
  });

  test('names a bad rule and its cause', () => {
    expect(() => mapping(['a', 'b'], ['(', 'b'])).toThrow(/mapping rule 2: "\(" is not a Go regular expression/);
    expect(() => mapping(['', 'b'])).toThrow('mapping rule 1: its pattern is empty');
    expect(mapping(['(.*)', 'm.io/$1x']).tryApply('a:1')).toEqual({
      image: 'a:1',
      failure: expect.stringContaining('mapping rule 1 fails on a:1: "m.io/" is not an image reference'),
    });
  });

  test('gives up on rules that go round in a circle', () => {
    expect(() => mapping(['(.*):a', '$1:b'], ['(.*):b', '$1:a']).apply('x.io/y:a')).toThrow('never settle');
  });
});

test('any rules applied twice equal the same rules applied once', async () => {
  const entry = fc.record({
    pattern: fc.constantFrom('.*', '(.*)', 'docker.io/(.*)', 'a.io/.*', '([^/]+)/(.*)', '(.*):(.*)', '(.*):1', 'm.*'),
    replacement: fc.constantFrom(
      '$1',
      'm.io/$1',
      'a.io/$2',
      '$1/x/$2',
      '$1-x',
      '$1:2',
      'team/$1',
      `$1@${DIGEST}`,
      'b.io/fixed',
      'm.io/${registry}/${repository}:${tag}',
      '${registry}/x/${repository}',
      '${repository}:${tag}x',
    ),
  });
  const settings = fc.record({
    mapping: fc.array(entry, { maxLength: 4 }),
    registry: fc.constantFrom('', 'm.io', 'm.io:5000/x', 'docker.io/team'),
    dropSourceHost: fc.boolean(),
  });
  const image = fc
    .tuple(
      fc.constantFrom('', 'a.io/', 'm.io/', 'docker.io/', 'r:5000/', 'localhost/'),
      fc.constantFrom('app', 'x/app', 'a.io/app'),
      fc.constantFrom('', ':1', ':latest', `@${DIGEST}`, `:1@${DIGEST}`),
    )
    .map((parts) => parts.join(''));
  await fc.assert(
    fc.property(settings, image, (given, text) => {
      const rules = new Rules(given);
      const once = rules.tryApply(text).image;
      expect(rules.tryApply(once).image).toBe(once);
      if (text.includes('@')) expect(once.endsWith(`@${DIGEST}`)).toBe(true);
    }),
    { numRuns: 500 },
  );
});
