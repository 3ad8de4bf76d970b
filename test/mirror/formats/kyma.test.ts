import { expect, test } from 'vitest';
import { KYMA_PREFIX } from '../../../mirror/formats/kyma.ts';
import { DIGEST, read } from './reading.ts';

test('a target is the prefix and the source as written', () => {
  const { format, pairs, warnings } = read(`
targetRepoPrefix: b.example/x/
images:
  - source: alpine:3
  - source: docker.io/library/alpine:3
    amd64Only: true
  - source: python@${DIGEST}
    tag: 3.10
  - source: team/app:old@${DIGEST}
    tag: new
  - source: a.example:5000/app
    tag: v1
  - source: team/app
`);
  expect(format).toBe('kyma-image-syncer');
  expect(warnings).toEqual([]);
  expect(pairs).toEqual([
    'alpine:3 > b.example/x/library/alpine:3',
    'docker.io/library/alpine:3 > b.example/x/docker.io/library/alpine:3',
    `python@${DIGEST} > b.example/x/library/python:3.10`,
    `team/app:old@${DIGEST} > b.example/x/team/app:new`,
    'a.example:5000/app:latest > b.example/x/a.example_5000/app:v1',
    'team/app:latest > b.example/x/team/app:latest',
  ]);
});

test("targets are immutable, sources anonymous, and the prefix is kyma's by default", () => {
  expect(read('images: [{source: a/b:1}]')).toMatchObject({
    defaults: { existing: 'fail', abortOnError: true, sourceCreds: { anonymous: true } },
    pairs: [`a/b:1 > ${KYMA_PREFIX}a/b:1`],
  });
});

test.each([
  [`- source: a@${DIGEST}`, 'file:2: images[0].tag: is required for a source with a digest'],
  ['- tag: v1', 'file:2: images[0].source: is required'],
  ['- source: a\n  tag: v/1', 'file:3: images[0].tag: "v/1" is not a tag'],
  ['- source: Alpine', 'file:2: images[0].source: "Alpine" is not an image reference'],
])('%s is refused', (image, message) => {
  expect(() => read(`images:\n${image}`)).toThrow(message);
});
