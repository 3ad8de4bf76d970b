import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { cachePath, fromProxyReference, parseCachePath, toProxyReference } from '../../../lib/oci/cache-name.ts';
import { matchesName } from '../../../lib/oci/name-pattern.ts';
import {
  canonicalImage,
  formatReference,
  formatRepository,
  InvalidReferenceError,
  parseReference,
  tryParseReference,
} from '../../../lib/oci/reference.ts';

const PROXY = 'localhost:7439';
const DIGEST = `sha256:${'a'.repeat(64)}`;

/** Built from few pieces, so that different references often come close to one another. */
const references = fc
  .tuple(
    fc.stringMatching(/^((a|b|localhost)(\.a|-1|\.io){0,2}(:1|:5000)?\/)?$/),
    fc.stringMatching(/^[ab1]([_-][ab1]){0,2}(\/[ab1]([._-][ab1])?){0,2}$/),
    fc.constantFrom('', ':1', ':A', ':a', ':latest'),
    fc.constantFrom('', `@${DIGEST}`),
  )
  .map((parts) => parseReference(parts.join('')));

test.for([
  ['nginx', 'docker.io/library/nginx'],
  ['bitnami/redis:7', 'docker.io/bitnami/redis:7'],
  ['index.docker.io/nginx:1', 'docker.io/library/nginx:1'],
  ['Registry.Example.com:5000/a/b', 'registry.example.com:5000/a/b'],
  ['registry:5000/app', 'registry:5000/app'],
  ['localhost/app', 'localhost/app'],
  ['registry:5000', 'docker.io/library/registry:5000'],
  ['[::1]:5000/app:1', '[::1]:5000/app:1'],
  [`nginx:1@${DIGEST}`, `docker.io/library/nginx:1@${DIGEST}`],
])('%s is %s', ([text, normal]) => {
  expect(formatReference(parseReference(text))).toBe(normal);
});

test.for([
  ['', 'a repository is'],
  ['Nginx', 'lower-case'],
  ['a//b', 'a repository is'],
  ['quay.io/../etc', 'a repository is'],
  ['nginx:', 'a tag is'],
  ['nginx:1\n', 'a tag is'],
  ['nginx@sha256:abc', 'a digest is'],
  ['https://hub.docker.com/_/mysql', 'scheme'],
  ['a'.repeat(64), 'image ID'],
  [`quay.io/${'a'.repeat(256)}`, 'longer than 255'],
])('%j is refused: %s', ([text, cause]) => {
  expect(() => parseReference(text)).toThrow(cause);
});

test('the digest wins over the tag, and neither means latest', () => {
  expect(canonicalImage(parseReference(`nginx:1@${DIGEST}`))).toBe(`docker.io/library/nginx@${DIGEST}`);
  expect(canonicalImage(parseReference('nginx'))).toBe('docker.io/library/nginx:latest');
});

test('a reference survives being written, and being sent through the proxy', async () => {
  await fc.assert(
    fc.property(references, (reference) => {
      expect(parseReference(formatReference(reference))).toEqual(reference);
      // Such a host would be read back as kuik's way to write a port.
      if (/\..*-\d+$/.test(reference.registry))
        expect(() => toProxyReference(reference, PROXY)).toThrow('cannot be written');
      else expect(fromProxyReference(toProxyReference(reference, PROXY), PROXY)).toEqual(reference);
    }),
    { numRuns: 2000 },
  );
});

test('no two repositories share a path', async () => {
  await fc.assert(
    fc.property(fc.array(references, { minLength: 200, maxLength: 200 }), (all) => {
      expect(new Set(all.map(cachePath)).size).toBe(new Set(all.map(formatRepository)).size);
    }),
    { numRuns: 20 },
  );
});

test('any text is a reference or is refused as one', async () => {
  const text = fc.string({ unit: fc.constantFrom(...'aB0._-/:@[] \n'.split(''), DIGEST), maxLength: 30 });
  await fc.assert(
    fc.property(text, (written) => {
      const reference = tryParseReference(written);
      if (reference) expect(formatRepository(reference)).not.toMatch(/\s|\.\.|\/\//);
      else expect(() => parseReference(written)).toThrow(InvalidReferenceError);
    }),
    { numRuns: 3000 },
  );
});

test.for([
  ['nginx', undefined, 'docker.io/library/nginx'],
  ['team-1/app', undefined, 'docker.io/team-1/app'],
  ['myreg.com-5000/app', undefined, 'myreg.com:5000/app'],
  ['registry_5000/app', undefined, 'registry:5000/app'],
  ['library/nginx', 'docker.io', 'docker.io/library/nginx'],
  ['a.b/app', 'quay.io:8443', 'quay.io:8443/a.b/app'],
] as const)('the path %s with ns=%s names %s', ([path, namespace, name]) => {
  expect(formatRepository(parseCachePath(path, namespace))).toBe(name);
});

test("a user's own loopback registry is not taken for the proxy", () => {
  expect(fromProxyReference('localhost:5000/app', PROXY)).toBeUndefined();
});

test.for([
  ['quay.io', 'quay.io/a/b', true],
  ['quay.io', 'quay.io.evil.test/a', false],
  ['*.example.test', 'a.example.test/x', true],
  ['*.example.test', 'evil.test/a.example.test', false],
  ['ghcr.io/team', 'ghcr.io/team/app', true],
  ['ghcr.io/team', 'ghcr.io/team-b/app', false],
  ['index.docker.io/library/*', 'nginx', true],
] as const)('the pattern %s and %s: %s', ([pattern, name, matches]) => {
  expect(matchesName(pattern, parseReference(name))).toBe(matches);
});
