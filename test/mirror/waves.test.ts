import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { compileSteps } from '../../mirror/compile.ts';
import { Templates } from '../../mirror/templates.ts';
import { inWaves } from '../../mirror/waves.ts';

const TYPES = ['registry', 'repository', 'image'] as const;
const path = fc.tuple(fc.constantFrom('a.test', 'b.test'), fc.constantFrom('/x', '/y'), fc.constantFrom(':1', ':2'));
const step = fc.tuple(fc.nat(2), path, path).map(([depth, source, target]) => ({
  type: TYPES[depth]!,
  source: source.slice(0, depth + 1).join(''),
  target: target.slice(0, depth + 1).join(''),
}));
const overlap = (a: string, b: string) => a.startsWith(b) || b.startsWith(a);

test('each step runs in the first wave after all the earlier steps that it conflicts with', async () => {
  await fc.assert(
    fc.property(fc.array(step, { maxLength: 12 }), (sync) => {
      const waves = inWaves(compileSteps({ sync }, new Templates('confined'), expect.unreachable));
      const waveOf = (index: number) => waves.findIndex((wave) => wave.some((task) => task.index === index));
      for (const [index, { source, target }] of sync.entries()) {
        const before = sync.slice(0, index).map((earlier, at) => {
          const conflicts =
            overlap(earlier.target, source) || overlap(earlier.target, target) || overlap(earlier.source, target);
          return conflicts ? waveOf(at) : -1;
        });
        expect(waveOf(index)).toBe(Math.max(-1, ...before) + 1);
      }
    }),
  );
});
