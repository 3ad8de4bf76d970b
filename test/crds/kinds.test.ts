import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { CachedImages } from '../../crds/cachedimage.ts';
import { crdFiles } from '../../crds/kinds.ts';
import { objectName } from '../../crds/names.ts';
import { Repositories } from '../../crds/repository.ts';

function* schemasIn(schema) {
  yield schema;
  const children = [...Object.values(schema.properties ?? {}), schema.items, schema.additionalProperties];
  for (const child of children) if (typeof child === 'object') yield* schemasIn(child);
}

test.each(Object.entries(crdFiles()))('%s is a structural schema', (_, yaml) => {
  for (const schema of schemasIn(parse(yaml).spec.versions[0].schema.openAPIV3Schema)) {
    expect(
      schema.type ?? schema['x-kubernetes-preserve-unknown-fields'] ?? schema['x-kubernetes-int-or-string'],
    ).toBeDefined();
    expect(Object.keys(schema).filter((key) => /^(anyOf|const|patternProperties|\$ref|~.*)$/.test(key))).toEqual([]);
  }
});

test('a spec is checked by the same schema', () => {
  expect(CachedImages.problems({ sourceImage: 'nginx', expiresAt: '2030-01-01T00:00:00Z' })).toEqual([]);
  expect(CachedImages.problems({ sourceImage: 'nginx', retain: 'yes' })).toEqual(['spec.retain must be boolean']);
  expect(CachedImages.problems({ expiresAt: 'tomorrow' })).toHaveLength(2);
  expect(Repositories.problems({ name: 'nginx', updateInterval: '1h30m' })).toEqual([]);
  expect(Repositories.problems({ name: 'nginx', updateInterval: '1d' })).toHaveLength(1);
});

test('generated names are readable', () => {
  expect(objectName('docker.io/library/nginx:1.25')).toMatch(/^docker\.io-library-nginx-1\.25-[0-9a-f]{10}$/);
  expect(objectName(`r.io:5000/a@sha256:${'ab'.repeat(32)}`)).toMatch(
    /^r\.io-5000-a-sha256-abababababab-[0-9a-f]{10}$/,
  );
});

test('generated names are valid, and differ for images that are spelled alike', async () => {
  const text = fc.string({ unit: fc.constantFrom(...'aA1._-/:'.split('')), maxLength: 400, size: 'max' });
  const host = fc.constantFrom('r.io', '[::1]:5000');
  await fc.assert(
    fc.property(host, text, (registry, rest) => {
      const image = `${registry}/${rest}`;
      expect(objectName(image)).toMatch(/^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/);
      expect(objectName(image).length).toBeLessThanOrEqual(253);
      const alike = new Set([image, image.toLowerCase(), image.replaceAll('_', '-'), `${image}a`]);
      expect(new Set(alike.values().map(objectName)).size).toBe(alike.size);
    }),
  );
});
