/** The access decision, against the table of docs/security.md. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { decide, inOutage, nextStep, ownerSinceFor } from '../../cache/access/decision.ts';

const ANSWERS = ['found', 'foundOther', 'blocked', 'refused', 'refusedEverybody', 'none'] as const;
const SETTINGS = { keepPublic: true, refusalOutageMs: 1000 };
const NOTHING = {
  declared: undefined,
  newOwner: false,
  earlierOwners: false,
  blocked: false,
  granted: false,
  refusedForMs: undefined,
};
const PUBLIC = { ...NOTHING, repository: 'public', content: 'public' } as const;
const PRIVATE = { ...NOTHING, repository: 'private', content: 'private' } as const;
const GRANTED = { ...PRIVATE, granted: true };
const NEW_OWNER = { ...GRANTED, newOwner: true, earlierOwners: true };
const ANONYMOUS = { kind: 'anonymous' } as const;
const CREDENTIAL = { kind: 'credential', anonymousDenied: false, upstreamSilent: false } as const;

/** Every input that there is, but for the settings. */
function* inputs() {
  const choices = {
    declared: [undefined, 'content'],
    earlierOwners: [false, true],
    repository: ['public', 'private', 'unknown'],
    content: ['public', 'private', 'notStored'],
    blocked: [false, true],
    granted: [false, true],
    refusedForMs: [undefined, 0, 1000],
  };
  const all = Object.entries(choices).reduce(
    (partial, [field, values]) =>
      partial.flatMap((recorded) => values.map((value) => ({ ...recorded, [field]: value }))),
    [{}],
  );
  for (const recorded of all as any[])
    for (const caller of [ANONYMOUS, CREDENTIAL, { ...CREDENTIAL, anonymousDenied: true, upstreamSilent: true }])
      for (const answer of ANSWERS) yield { recorded, caller, answer };
}

/** The first word of each cell of a table, without its first column. */
function tableInManual(start: string, columns: number) {
  const page = readFileSync(new URL('../../docs/security.md', import.meta.url), 'utf8');
  const rows = page.slice(page.indexOf(start)).split('\n\n')[0].split('\n').slice(2);
  return rows.map((row) =>
    row
      .split('|')
      .slice(2, 2 + columns)
      .map((cell) => /\w+/.exec(cell)![0]),
  );
}

test('the table in the manual gives the responses of the code', () => {
  const words = { allow: 'Served', deny: 'Refused', block: 'Blocked' };
  const columns = [
    [PUBLIC, ANONYMOUS],
    [PRIVATE, ANONYMOUS],
    [GRANTED, CREDENTIAL],
    [PRIVATE, CREDENTIAL],
    [NEW_OWNER, CREDENTIAL],
  ] as const;
  expect(tableInManual('| Upstream answers', 5)).toEqual(
    ANSWERS.map((answer) =>
      columns.map(([recorded, caller]) => words[decide(recorded, caller, answer, SETTINGS).response]),
    ),
  );
});

test('private content goes only to a grant, or to a caller whom upstream has just let in', () => {
  for (const { recorded, caller, answer } of inputs()) {
    if (recorded.declared || recorded.content !== 'private') continue;
    const letIn = answer === 'found' || (answer === 'foundOther' && caller !== ANONYMOUS);
    const isOwn = answer === 'found' || !recorded.earlierOwners;
    const entitled = isOwn && (letIn || (recorded.granted && caller !== ANONYMOUS && answer !== 'refused'));
    if (!entitled) expect(decide(recorded, caller, answer, SETTINGS).response).toBe('deny');
  }
});

test('only a refusal that stands revokes, and only a manifest grants', () => {
  for (const { recorded, caller, answer } of inputs()) {
    const { updates } = decide(recorded, caller, answer, SETTINGS);
    const stands = answer === 'refused' || (answer === 'refusedEverybody' && recorded.refusedForMs === 1000);
    expect(updates.includes('revoke')).toBe(stands && recorded.granted && caller !== ANONYMOUS);
    if (!answer.startsWith('found')) expect(updates).not.toContain('grant');
  }
});

test('the response that is expected of an outage is the one that is given', () => {
  for (const { recorded, caller, answer } of inputs()) {
    if (answer === 'none')
      expect(inOutage(recorded, caller.kind, SETTINGS)).toBe(decide(recorded, caller, answer, SETTINGS).response);
  }
});

test('what was stored while public is never refused, unless keepPublic is off', () => {
  for (const { recorded, answer } of inputs()) {
    if (recorded.content === 'public') expect(decide(recorded, ANONYMOUS, answer, SETTINGS).response).not.toBe('deny');
  }
  expect(decide(PUBLIC, ANONYMOUS, 'refused', { ...SETTINGS, keepPublic: false }).response).toBe('deny');
});

test('the second table in the manual says when the next identity is tried', () => {
  const words = { serve: 'Served', tryNext: 'Next', giveUp: 'Refused' };
  const columns = [
    { kind: 'anonymous', response: 'allow' },
    { kind: 'credential', response: 'allow' },
    { kind: 'anonymous', response: 'deny' },
    { kind: 'credential', response: 'deny' },
  ] as const;
  const misses = ['turnedAway', 'notFound', 'unreachable', undefined] as const;
  expect(tableInManual('| Upstream says', 4)).toEqual(
    misses.map((miss) => columns.map((column) => words[nextStep(PUBLIC, { ...column, miss, isList: false })])),
  );
  const list = { kind: 'anonymous', response: 'allow', miss: undefined, isList: true } as const;
  expect([nextStep(PUBLIC, list), nextStep(PRIVATE, list)]).toEqual(['serve', 'tryNext']);
});

test("each tie opens its owner's images, and a credential with none is a new owner's", () => {
  const none = { nothingPrivate: false, account: Infinity, image: Infinity, witness: Infinity };
  const ties = [{}, { account: 5 }, { image: 5 }, { witness: 5 }, { account: 7, image: 5 }, { nothingPrivate: true }];
  expect(ties.map((tie) => ownerSinceFor({ ...none, ...tie }, 9))).toEqual([9, 5, 5, 5, 5, 0]);
});
