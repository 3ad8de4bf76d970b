import { expect, test } from 'vitest';
import { randomImage } from '../../support/images.ts';
import { refuse } from '../../support/registry.ts';
import { tagsOf, twoRegistries, writesTo } from './setup.ts';

const TAGS = ['1.9', '1.10', '1.10-alpine', '2.0.0', '2.1.0', 'edge', 'old-edge'];

test.each([
  [{}, TAGS],
  [{ tags: { allow: ['1.10', 'edge'] } }, ['1.10', 'edge']],
  [{ tags: { allow: ['1\\..*'], deny: ['.*-alpine'] } }, ['1.9', '1.10']],
  [{ tags: { allow: ['2|edge'] } }, ['2.0.0', '2.1.0', 'edge', 'old-edge']],
  [{ tags: { semverRange: ['>=1.10 <2.1'] } }, ['1.10', '2.0.0']],
  [{ tags: { allow: ['edge'] }, tagSets: [{ allow: ['.*edge', '1.9'], deny: ['.*edge'] }] }, ['1.9', 'edge']],
  [{ tags: {}, tagSets: [{ allow: ['edge'] }] }, ['edge']],
  [{ keep: { none: ['.*-.*'], latest: 2 } }, ['2.0.0', '2.1.0', 'edge']],
  [{ tagList: ['edge'], tags: { allow: ['2.*'] }, keep: { all: ['.*1.*'] } }, ['2.1.0', 'edge']],
])('a plan lists what %j chooses, and asks no target', async (keys, chosen) => {
  const { from, to, step, sync } = await twoRegistries({ from: { pageSize: 2 } });
  for (const tag of TAGS) from.add(`app:${tag}`, randomImage());
  const { report } = await sync([step({ type: 'repository', ...keys })], { verb: 'plan' });
  expect(report.results.map(({ target }) => target.split(':').at(-1)).sort()).toEqual(chosen.toSorted());
  expect(to.requests).toEqual([]);
});

test('deny beats allow, and an empty result is a warning', async () => {
  const { from, step, sync } = await twoRegistries();
  from.add('app:1', randomImage());
  const { code, stderr } = await sync([step({ type: 'repository', tags: { allow: ['1'], deny: ['.*'] } })]);
  expect([code, stderr]).toEqual([
    0,
    expect.stringMatching(/warning: .*sync.yaml:2: sync\[0\]: no tag of .*app is chosen/),
  ]);
});

test('a missing-only run chooses from the same tags as a full one, and changes none', async () => {
  const { from, to, step, sync } = await twoRegistries();
  for (const tag of TAGS) from.add(`app:${tag}`, randomImage());
  const old = to.add('app:2.0.0', randomImage());
  await sync([step({ type: 'repository', tags: { allow: ['2.*'] } })], { args: ['--missing'] });
  expect(tagsOf(to, 'app')).toEqual({ '2.0.0': old.digest, '2.1.0': tagsOf(from, 'app')['2.1.0'] });
});

test('a repository with no latest syncs, and a refused listing names the repository and the cause', async () => {
  const { from, to, step, sync } = await twoRegistries();
  from.add('app:1', randomImage());
  from.protect('secret', { me: 'right' });
  const { code, stderr } = await sync([
    step({ type: 'repository', source: `${from.host}/secret` }),
    step({ type: 'repository' }),
  ]);
  expect([code, Object.keys(tagsOf(to, 'app'))]).toEqual([1, ['1']]);
  expect(stderr).toMatch(/cannot list the tags of [\d.:]+\/secret: .*401/);
  expect(stderr).not.toContain('latest');
});

test('tag@digest pulls the digest and pushes the tag, with no listing', async () => {
  const { from, to, step, sync } = await twoRegistries();
  const [pinned, bare] = [from.add('app', randomImage()), from.add('app', randomImage())];
  from.add('app:1', randomImage());
  await sync([step({ type: 'repository', tagList: [`1@${pinned.digest}`, bare.digest] })]);
  expect(tagsOf(to, 'app')).toEqual({ 1: pinned.digest });
  expect([to.repository('app').manifests.has(bare.digest), from.seen('GET', 'tags')]).toEqual([true, []]);
});

test('a registry step pages, filters and renames, and a hostile name fails alone', async () => {
  const { from, to, sync } = await twoRegistries({ from: { pageSize: 2 } });
  for (const name of ['team/a', 'team/b', 'team/tmp', 'team/../x', 'other/c']) from.add(`${name}:1`, randomImage());
  const rename = { pattern: '^/(\\w)$', replacement: '/app-${1}' };
  const { report } = await sync([
    { source: `${from.host}/team`, target: `${to.host}/copy`, type: 'registry', repos: { deny: ['tmp'] }, rename },
  ]);
  expect([...to.repositories.keys()].sort()).toEqual(['copy/app-a', 'copy/app-b']);
  expect(report.counts).toMatchObject({ copied: 2, failed: 1 });
});

test('steps that depend on each other keep their order', async () => {
  const { from, to, step, sync } = await twoRegistries();
  const [first, second] = [from.add('app:1', randomImage()), from.add('app:2', randomImage())];
  await sync([
    step(),
    { source: `${to.host}/app`, target: `${to.host}/next`, type: 'repository' },
    step({ source: `${from.host}/app:2` }),
  ]);
  expect([tagsOf(to, 'next'), tagsOf(to, 'app')]).toEqual([{ 1: first.digest }, { 1: second.digest }]);
});

test.each([
  ['overwrite', 'copied', 0],
  ['leave', 'left', 0],
  ['fail', 'failed', 1],
])('a tag with other content and existing: %s is %s', async (existing, outcome, code) => {
  const { from, to, step, sync } = await twoRegistries();
  const [fresh, old] = [from.add('app:1', randomImage()), to.add('app:1', randomImage())];
  expect(await sync([step({ existing })])).toMatchObject({ code, report: { results: [{ outcome }] } });
  expect(tagsOf(to, 'app')).toEqual({ 1: (existing === 'overwrite' ? fresh : old).digest });
});

test('an immutable tag is safe on a registry that hides it until the first push', async () => {
  const { from, to, step, sync } = await twoRegistries();
  from.add('app:1', randomImage());
  const old = to.add('app:1', randomImage());
  to.inject(({ method }, response) => method === 'HEAD' && writesTo(to).length === 0 && refuse(response, 403));
  expect((await sync([step({ existing: 'fail' })])).stderr).toContain('is immutable');
  expect(tagsOf(to, 'app')).toEqual({ 1: old.digest });
});

test('a check says what is stale, writes nothing, and succeeds', async () => {
  const { from, to, step, sync } = await twoRegistries();
  from.add('app:1', randomImage());
  expect(await sync([step()], { verb: 'check' })).toMatchObject({ code: 0, report: { counts: { stale: 1 } } });
  expect(writesTo(to)).toEqual([]);
});

test('a backup keeps the old content under a tag or a reference', async () => {
  const { from, to, step, sync } = await twoRegistries();
  const old = to.add('app:1', randomImage());
  const first = from.add('app:1', randomImage());
  await sync([step({ backup: 'old-{{.Ref.Tag}}' })]);
  const second = from.add('app:1', randomImage());
  await sync([step({ backup: '{{.Ref.Registry}}/backups/{{.Ref.Repository}}:{{.Ref.Tag}}' })]);
  expect(tagsOf(to, 'app')).toEqual({ 1: second.digest, 'old-1': old.digest });
  expect(tagsOf(to, 'backups/app')).toEqual({ 1: first.digest });
});

test.each(['refused', '{{.Ref.Tag}}', '{{.Ref.Nothing}}', ' '])(
  'the failed backup %j stops the overwrite',
  async (backup) => {
    const { from, to, step, sync } = await twoRegistries();
    from.add('app:1', randomImage());
    const old = to.add('app:1', randomImage());
    to.inject(
      ({ method, tagOrDigest }, response) => method === 'PUT' && tagOrDigest === 'refused' && refuse(response, 400),
    );
    const { code, stderr } = await sync([step({ backup })]);
    expect([code, stderr]).toEqual([1, expect.stringContaining('the backup failed, so the tag was not overwritten')]);
    expect(tagsOf(to, 'app')).toEqual({ 1: old.digest });
  },
);
