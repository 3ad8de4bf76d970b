import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { html } from '../../cache/page/html.ts';
import { isLocal } from '../../cache/page/page.ts';
import { startTestCache } from '../support/cache.ts';
import { serve } from '../support/http.ts';
import { randomImage } from '../support/images.ts';
import { startRegistry } from '../support/registry.ts';

test('text cannot become markup', async () => {
  await fc.assert(fc.property(fc.string(), (text) => !/[<>"']/.test(html`${[text]}`.source)));
});

test.each([
  ['127.0.0.1', 'localhost:8090', true],
  ['::ffff:127.0.0.1', '127.0.0.1', true],
  ['::1', '[::1]:7439', true],
  ['10.0.0.7', 'localhost', false],
  ['::1:2', 'localhost', false],
  ['127.0.0.1', 'localhost.evil.test', false],
  ['127.0.0.1', '127.0.0.1.evil.test:80', false],
  ['127.0.0.1', undefined, false],
])('a viewer at %s who asks for %s is local: %s', (remoteAddress, host, local) => {
  expect(isLocal({ socket: { remoteAddress }, headers: { host } })).toBe(local);
});

test("counts what the operator says is in use, and a running pod's digest once", async () => {
  const upstream = await startRegistry();
  const image = randomImage();
  upstream.add('web:1', image);
  const cache = await startTestCache({ managed: true });
  const [stored, lost] = [`${upstream.host}/web:1`, `${upstream.host}/lost:1`];
  await cache.calls.fill({ image: stored });
  await cache.calls.needs({ keep: [stored, `${upstream.host}/web@${image.digest}`, lost], known: [], platforms: [] });
  const page = await (await fetch((await serve(cache.page)).url)).text();
  expect(page).toContain('>1 of 2<');
  expect(page).toContain(`${lost}</code> <span class="badge bad">at risk`);
});
