import { once } from 'node:events';
import { Socket } from 'node:net';
import { expect, test } from 'vitest';
import { DocumentBudget } from '../../../lib/oci/document-budget.ts';
import { borrowBuffer, enterTransit, readSize, returnBuffer } from '../../../lib/oci/transit.ts';

const [KIB, MIB] = [1024, 1024 * 1024];

test.for([64, 256, 512, 1024, 8192])(
  'under %i MiB, stalled clients that came one by one stay within the budget',
  (mib) => {
    const sizes = Array.from({ length: 10_000 }, (_, others) => readSize(others + 1, mib * MIB));
    const aboveLeast = sizes.filter((size) => size > 16_000).reduce((sum, size) => sum + size, 0);
    expect(aboveLeast).toBeLessThan((mib * MIB) / 48);
    expect(sizes.at(-1)).toBe(16_000);
  },
);

test('a connection counts once after its streams have ended, and no longer when it has closed', async () => {
  const sockets = Array.from({ length: 20 }, () => new Socket());
  const streams = sockets.flatMap((socket) => Array.from({ length: 10 }, () => enterTransit(socket)));
  expect(readSize()).toBe(readSize(200));
  for (const stream of streams) stream[Symbol.dispose]();
  expect(readSize()).toBe(readSize(20));
  await Promise.all(sockets.map((socket) => once(socket.destroy(), 'close')));
  expect(readSize()).toBe(readSize(0));
});

test('a spent budget for documents refuses large ones until a holder leaves, and never small ones', () => {
  const budget = new DocumentBudget('under test', MIB);
  const [first, second] = [budget.share(), budget.share()];
  first.add(MIB + 64 * KIB);
  second.add(64 * KIB);
  expect(() => second.add(1)).toThrow(`under test have reached the limit of ${MIB} bytes`);
  first[Symbol.dispose]();
  expect(() => second.add(MIB)).not.toThrow();
});

test('a buffer is lent again only after it has come back, and only once', () => {
  const [first, second] = [borrowBuffer(100), borrowBuffer(100)];
  expect(second.buffer).not.toBe(first.buffer);
  returnBuffer(first.subarray(0, 10));
  returnBuffer(first);
  returnBuffer(Buffer.alloc(100));
  expect(borrowBuffer(100).buffer).toBe(first.buffer);
  expect(borrowBuffer(100).buffer).not.toBe(first.buffer);
});
