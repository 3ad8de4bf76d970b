import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { type Browser, chromium, type Page } from 'playwright-core';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { scratchDirectory } from '../../test/support/directory.ts';
import { randomImage } from '../../test/support/images.ts';
import { Puller } from '../../test/support/puller.ts';
import { refuse, startRegistry } from '../../test/support/registry.ts';
import { run } from '../support/program.ts';
import { startServe } from '../support/serve.ts';

const HOSTILE = `"><img src=x onerror=alert(1)></script>`;
const OFFLINE = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];

let browser: Browser;
beforeAll(async () => {
  const executablePath = (await run('sh', ['-c', 'command -v chromium'])).trim();
  // No name resolves but these, so the browser cannot leave the loopback.
  const names = '--host-resolver-rules=MAP rebound.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1';
  browser = await chromium.launch({ executablePath, args: [...OFFLINE, '--no-proxy-server', names] });
  return () => browser.close();
});

async function started(flags: string[]) {
  const serve = await startServe(scratchDirectory(), flags);
  onTestFinished(() => serve[Symbol.asyncDispose]());
  return serve;
}

/** A cache with two public images and a private one. */
async function stocked() {
  const upstream = await startRegistry({ auth: 'basic' });
  const serve = await started([`--plain-http=${upstream.host}`, '--max-size=1Mi', '--fresh-for=1h']);
  const web = randomImage({ layers: [100_000] });
  upstream.add('shop/web:1', web);
  upstream.add('shop/cart:2', randomImage());
  upstream.add('secret/payroll:3', randomImage());
  upstream.protect('secret/payroll', { team: 'password' });
  for (const _ of [1, 2, 3]) await new Puller(serve, upstream, 'shop/web').pull('1');
  await new Puller(serve, upstream, 'shop/cart').pull('2');
  await new Puller(serve, upstream, 'secret/payroll', { username: 'team', password: 'password' }).pull('3');
  return { upstream, serve, web };
}

async function open(url: string) {
  const page = await browser.newPage();
  onTestFinished(() => page.close());
  const requests: string[] = [];
  const complaints: string[] = [];
  page.on('request', (request) => requests.push(request.url()));
  page.on('console', (message) => complaints.push(message.text()));
  page.on('pageerror', (error) => complaints.push(error.message));
  await page.goto(url);
  return { page, requests, complaints };
}

const names = async (page: Page) =>
  (await page.locator('tbody td:first-child code').allTextContents())
    .map((name) => name.replace(/^[^/]+\//, ''))
    .sort();
const region = (page: Page, name: string) => page.getByRole('region', { name }).innerText();

test('sums up, plots, searches and follows a download, in light and dark, with nothing from outside', async () => {
  const { upstream, serve, web } = await stocked();
  const { page, requests, complaints } = await open(serve.url);
  await expect.poll(() => names(page)).toEqual(['secret/payroll:3', 'shop/cart:2', 'shop/web:1']);
  expect(await region(page, 'Summary')).toMatch(
    /Safe in an outage\s+3\s.*of 1\.0 MiB.*Hit rate\s+\d+%.*Saved\s+19\d\.\d KiB/s,
  );
  expect(await region(page, 'Upstreams')).toMatch(new RegExp(`${upstream.host}\\s+up`));
  for (const shape of ['rect.hit', 'rect.miss', 'polygon.area'])
    expect((await page.locator(shape).first().boundingBox())?.height, shape).toBeGreaterThan(10);

  await page.getByRole('searchbox').fill('SHOP cart');
  await expect.poll(() => names(page)).toEqual(['shop/cart:2']);
  await page.getByRole('searchbox').fill(web.digest.slice(7, 19));
  await expect.poll(() => names(page)).toEqual(['shop/web:1']);
  await page.reload();
  expect(await names(page)).toEqual(['shop/web:1']);

  const slow = randomImage({ layers: [200 * 1024] });
  const [layer] = slow.layers;
  const rest = Promise.withResolvers<void>();
  upstream.add('shop/model:1', slow);
  upstream.inject(({ method, tagOrDigest }, response) => {
    if (method !== 'GET' || tagOrDigest !== layer.digest) return false;
    response.writeHead(200, { 'content-length': layer.size }).write(layer.bytes.subarray(0, layer.size / 2));
    void rest.promise.then(() => response.end(layer.bytes.subarray(layer.size / 2)));
    return true;
  });
  const pulling = new Puller(serve, upstream, 'shop/model').pull('1');
  await expect.poll(() => region(page, 'Downloads')).toMatch(/shop\/model\s.* of 200\.0 KiB/);
  rest.resolve();
  await pulling;
  await expect.poll(() => region(page, 'Downloads')).toContain('None in progress');

  const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
  expect(await background()).toBe('rgb(246, 245, 241)');
  await page.emulateMedia({ colorScheme: 'dark' });
  expect(await background()).toBe('rgb(19, 21, 23)');
  await page.setViewportSize({ width: 375, height: 700 });
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(375);
  expect(requests.filter((url) => !url.startsWith(`${serve.url}/`))).toEqual([]);
  expect(complaints).toEqual([]);

  await serve.stop();
  await page.getByText('No answer from the cache').waitFor();
});

test("keeps a registry's words and a search as text", async () => {
  const upstream = await startRegistry();
  const serve = await started([`--plain-http=${upstream.host}`]);
  upstream.inject((_seen, response) => {
    const errors = [{ code: 'UNAVAILABLE', message: HOSTILE }];
    return response.writeHead(503, { 'content-type': 'application/json' }).end(JSON.stringify({ errors }));
  });
  await new Puller(serve, upstream, 'shop/web').status('tags/list');
  const { page, complaints } = await open(`${serve.url}/?${new URLSearchParams({ q: HOSTILE }).toString()}`);
  await expect.poll(() => page.locator('li').first().getAttribute('title')).toContain(HOSTILE);
  expect(await page.getByRole('searchbox').inputValue()).toBe(HOSTILE);
  expect(await page.locator('img').count()).toBe(0);
  expect(complaints).toEqual([]);
});

test('hides private names from a site whose name points at the loopback, and from behind a reverse proxy', async () => {
  const { upstream, serve } = await stocked();
  upstream.inject((_seen, response) => refuse(response, 503));
  await new Puller(serve, upstream, 'secret/payroll', { username: 'team', password: 'password' }).status('manifests/4');
  const source = (headers = {}, path = '/') =>
    new Promise<string>((resolve) => get(serve.url + path, { headers }, (answer) => resolve(text(answer))));
  await expect.poll(() => source()).toMatch(/title="[^"]*503.*payroll:3/s);

  const { page } = await open(serve.url.replace('127.0.0.1', 'rebound.test'));
  expect(await names(page)).toEqual(['shop/cart:2', 'shop/web:1']);
  expect(await region(page, 'Images')).toContain('Private images are hidden (1)');
  expect(await page.content()).not.toMatch(/payroll|\/v2\//);
  expect(await source({ 'x-forwarded-for': '192.0.2.1' })).not.toContain('payroll');
  expect(await source({ host: 'rebound.test' }, '/?q=payroll')).toContain('No image matches');
  expect((await fetch(serve.url, { method: 'POST' })).status).toBe(405);
});
