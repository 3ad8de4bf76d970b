import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseChallenges } from '../../../lib/oci/http/challenge.ts';
import { nextLink, parseQuota, parseRetryAfter } from '../../../lib/oci/http/headers.ts';
import { proxyFor } from '../../../lib/oci/http/proxy-env.ts';
import { InvalidManifestError, MediaType, parseManifest } from '../../../lib/oci/manifest.ts';
import { HttpError } from '../../../lib/oci/server/http-error.ts';
import { parseRange } from '../../../lib/oci/server/range.ts';
import { parseRoute } from '../../../lib/oci/server/route.ts';
import { randomImage, randomIndex } from '../../support/images.ts';

const soup = (...pieces: string[]) => fc.string({ unit: fc.constantFrom(...pieces), maxLength: 40 });
const runs = { numRuns: 2000 };

test('challenges are read with commas and quotes inside their values', async () => {
  await fc.assert(
    fc.property(fc.string(), fc.string(), (realm, scope) => {
      const quote = (text: string) => `"${text.replace(/["\\]/g, '\\$&')}"`;
      const [basic, bearer] = parseChallenges(`Basic realm=x, Bearer realm=${quote(realm)},Scope = ${quote(scope)}`);
      expect(basic).toEqual({ scheme: 'basic', parameters: new Map([['realm', 'x']]) });
      expect(Object.fromEntries(bearer!.parameters)).toEqual({ realm, scope });
    }),
  );
});

test('malformed challenges, links and ranges give a sane value or none', async () => {
  await fc.assert(
    fc.property(
      soup('Bearer', 'a', '=', '"', '\\', ',', ' ', '<', '>', ';', 'rel=next', 'bytes=', '-', '1', '99'),
      (header) => {
        for (const { scheme } of parseChallenges(header)) expect(scheme).toMatch(/^[^\s",=]+$/);
        expect(header).toContain(nextLink(header) ?? '');
        const range = parseRange(header);
        if (range && 'start' in range) expect(range.start).toBeLessThanOrEqual(range.end ?? range.start);
      },
    ),
    runs,
  );
});

test('the longest headers that are let in are read to their end', () => {
  for (const piece of ['"', '\\"', ' ', '<', 'a="', ',', '; ']) {
    const header = `Bearer ${piece.repeat(64_000 / piece.length)}`;
    expect(parseChallenges(header)[0]?.scheme).toBe('bearer');
    expect(nextLink(header)).toBeUndefined();
  }
});

test.for([
  ['bytes=5-', { start: 5 }],
  ['bytes=5-9', { start: 5, end: 9 }],
  ['bytes=-3', { last: 3 }],
  ['bytes=9-5', undefined],
  ['bytes=0-1,4-5', undefined],
] as const)('the range %s', ([header, range]) => {
  expect(parseRange(header)).toEqual(range);
});

test('links, waits and quotas', () => {
  expect(nextLink('</a?x=1,2>; rel="prev", <https://h.test/b>; rel=next')).toBe('https://h.test/b');
  expect(parseRetryAfter('3', 0)).toBe(3000);
  expect(parseRetryAfter('Thu, 01 Jan 1970 00:00:10 GMT', 4000)).toBe(6000);
  expect(parseQuota('100;w=21600', '76;w=21600')).toEqual({ limit: 100, remaining: 76 });
});

test('a route has only names that pass the grammar', async () => {
  await fc.assert(
    fc.property(
      soup('a', '/', '..', '%2e', '/manifests/', '/blobs/', '/tags/list', '?ns=', ':', '\\', '%0a'),
      (rest) => {
        try {
          const { name, tagOrDigest = '' } = parseRoute(`/v2/${rest}`);
          expect(`${name.registry}/${name.repository}`).not.toMatch(/\.\.|[%\\\s]/);
          expect(tagOrDigest).not.toMatch(/[/%\\\s]/);
        } catch (error) {
          expect(error).toBeInstanceOf(HttpError);
        }
      },
    ),
    runs,
  );
});

test('a manifest with any field replaced is read or refused as a manifest', async () => {
  const bodies = [randomImage(), randomIndex(['linux/amd64'])].map(({ manifest }) =>
    JSON.parse(manifest.bytes.toString()),
  );
  const fields = fc.constantFrom(
    'mediaType',
    'config',
    'layers',
    'manifests',
    'subject',
    'annotations',
    'size',
    'digest',
    'platform',
    'urls',
  );
  await fc.assert(
    fc.property(fc.constantFrom(...bodies), fields, fc.jsonValue(), fc.boolean(), (original, field, value, nested) => {
      const body = structuredClone(original);
      (nested ? (body.layers ?? body.manifests)[0] : body)[field] = value;
      try {
        const { mediaType, blobs, children } = parseManifest(Buffer.from(JSON.stringify(body)));
        expect(mediaType).toMatch(/^[\w.+-]+\/[\w.+-]+$/);
        for (const { digest } of [...blobs, ...children]) expect(digest).toMatch(/^sha256:[0-9a-f]{64}$/);
      } catch (error) {
        expect(error).toBeInstanceOf(InvalidManifestError);
      }
    }),
    runs,
  );
});

test('a manifest with no type of its own is told by its fields', () => {
  expect(parseManifest(Buffer.from('{"manifests":[]}'), 'text/plain').mediaType).toBe(MediaType.ociIndex);
  expect(() => parseManifest(Buffer.from('{"schemaVersion":1}'))).toThrow('schema 1');
  const wide = JSON.stringify({ manifests: Array(1001).fill({ digest: randomImage().digest, size: 1 }) });
  expect(() => parseManifest(Buffer.from(wide))).toThrow('limit of 1000');
});

test.for([
  ['https://a.corp.test', '', true],
  ['https://a.corp.test', 'corp.test', false],
  ['https://corp.test', '.corp.test', true],
  ['https://xcorp.test', 'corp.test', true],
  ['https://corp.test:5000', 'corp.test:443', true],
  ['https://192.0.2.7', 'x, 192.0.2.0/24', false],
  ['https://a.test', '*', false],
  ['https://127.0.0.1', '', false],
  ['http://a.test', '', false],
] as const)('%s with NO_PROXY=%s is proxied: %s', ([url, exempt, proxied]) => {
  expect(proxyFor(new URL(url), { https_proxy: 'proxy.test:3128', NO_PROXY: exempt })).toBe(
    proxied ? 'http://proxy.test:3128' : undefined,
  );
});
