import { join } from 'node:path';
import { expect, test } from 'vitest';
import { publicNames } from './public-names.ts';
import { RELEASED, released } from './released.ts';

const current = new Set(await publicNames(join(import.meta.dirname, '../..')));
const kinds = new Set([...RELEASED, ...current].map((line) => line.split(' ')[0]!));

test.each([...kinds])('every released %s still exists', (kind) => {
  expect(released(kind)).not.toEqual([]);
  expect(released(kind).filter((name) => !current.has(`${kind} ${name}`))).toEqual([]);
});
