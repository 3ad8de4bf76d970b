import { test } from 'vitest';
import { scratchDirectory } from '../support/directory.ts';
import { checkHistories } from './model.ts';
import { filesIn } from './store-files.ts';

async function createStore() {
  const directory = scratchDirectory();
  return { directory, files: filesIn(directory) };
}

test.for([1, 2])(
  'no image is lost or opened and no dead bytes stay, whatever happens to %i replicas',
  { timeout: 280_000 },
  (replicas) => checkHistories(createStore, replicas, Number(process.env.HISTORIES ?? 4)),
);
