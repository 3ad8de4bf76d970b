/** `make fuzz ARGS="yaml cron --seconds 60 --seed 1"`. It runs every target by default, with a new seed each time. */
import { randomInt } from 'node:crypto';
import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect, parseArgs } from 'node:util';
import { fuzz } from './fuzz.ts';
import { TARGETS } from './targets.ts';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { seconds: { type: 'string', default: '10' }, seed: { type: 'string', default: String(randomInt(1e9)) } },
});
if (!/^\d+ \d+$/.test(`${values.seconds} ${values.seed}`)) throw new Error('--seconds and --seed take whole numbers');

for (const target of positionals.length > 0 ? positionals : Object.keys(TARGETS)) {
  const { inputs, failure } = await fuzz({ target, seed: Number(values.seed), seconds: Number(values.seconds) });
  process.stdout.write(`${target}: ${failure ? 'FAILED at input' : 'passed'} ${inputs}, with --seed ${values.seed}\n`);
  if (failure) {
    const file = join(mkdtempSync(join(tmpdir(), 'larder-fuzz-')), `${target}.json`);
    writeFileSync(file, JSON.stringify(failure.input));
    process.stdout.write(`${inspect(failure.error).slice(0, 2000)}\nThe input is in ${file}, as a JSON string.\n`);
    process.exitCode = 1;
  }
}
