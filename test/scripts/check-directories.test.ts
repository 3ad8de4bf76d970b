import { expect, test } from 'vitest';
import { findDirectoryCycles } from '../../scripts/check-directories.ts';

/** Each pair is a file and the path that it imports. */
const cyclesIn = (...imports: [string, string][]) =>
  findDirectoryCycles(new Map(imports.map(([file, path]) => [file, `import type { X } from '${path}';`])));

test('two directories that import each other through different files are a cycle', () => {
  expect(cyclesIn(['a/one.ts', '../b/one.ts'], ['b/deep/two.ts', '../../a/two.ts'])).toEqual([
    ['a/one.ts imports b/one.ts', 'b/deep/two.ts imports a/two.ts'],
  ]);
});

test('a longer cycle is found below the top, without the imports that only lead to it', () => {
  const cycles = cyclesIn(
    ['top/entry/x.ts', '../a/x.ts'],
    ['top/a/x.ts', '../b/x.ts'],
    ['top/b/x.ts', '../c/x.ts'],
    ['top/c/x.ts', '../a/y.ts'],
  );
  expect(cycles.map((cycle) => cycle.map((line) => line.split('/')[1]))).toEqual([['a', 'b', 'c']]);
});

test('a shared dependency is no cycle, and neither is a parent that assembles its directories', () => {
  const shared = cyclesIn(['a/x.ts', '../b/x.ts'], ['a/y.ts', '../c/x.ts'], ['b/x.ts', '../c/x.ts']);
  expect(shared).toEqual([]);
  expect(cyclesIn(['cli/main.ts', './a/x.ts'], ['cli/a/x.ts', '../context.ts'])).toEqual([]);
});
