import { globSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { checkout } from '../scripts/paths.ts';
import { blocksIn, readPage } from './support/manual.ts';

/** Its commands are the test suites themselves. */
const NO_GUIDE = 'contributing.md';

const pages = globSync('**/*.md', { cwd: join(checkout, 'docs') }).filter((page) => page !== NO_GUIDE);

test('a test takes each block of commands from its guide, or the support table says that it is not run', () => {
  const sources = globSync('{test,e2e}/**/*.test.ts', { cwd: checkout }).map((file) =>
    readFileSync(join(checkout, file), 'utf8'),
  );
  const calls = sources.join().matchAll(/\bcommandsOf\('([^']+)'(?:, (\d+))?\)/g);
  const run = new Set(Array.from(calls, ([, section, index = 0]) => `${section} ${index}`));
  const [, , , notRun] = /^\| Guides .*/m.exec(readPage('support.md'))![0].split('|');
  const excused = Array.from(notRun.matchAll(/\]\((.*?)\)/g), ([, target]) => target);

  const sections = Map.groupBy(
    pages.flatMap((page) => blocksIn(page)),
    ({ section }) => section,
  );
  const blocks = [...sections].flatMap(([section, all]) =>
    all.map((_, index) => ({ section, id: `${section} ${index}` })),
  );
  const isExcused = (section: string) => excused.includes(section) || excused.includes(section.split('#')[0]);
  expect(blocks.filter(({ section, id }) => !run.has(id) && !isExcused(section))).toEqual([]);
  expect([...run].filter((id) => !blocks.some((block) => block.id === id))).toEqual([]);
});

test('no guide has a command in a block of another kind', () => {
  expect(pages.filter((page) => /^ *```(console|bash|shell)/m.test(readPage(page)))).toEqual([]);
});

test.for([
  'ImagePullBackOff',
  'toomanyrequests',
  'imagePullPolicy',
  'rollout undo',
  'IRSA',
  'workload identity',
  'IAM',
  'self-signed',
  'high availability',
  'Argo CD',
  'Flux',
  'pre-pull',
  'emptyDir',
  'Kyverno',
  'vulnerability',
])('the index has %s', (term) => {
  expect(readPage('index.md').toLowerCase()).toContain(term.toLowerCase());
});
