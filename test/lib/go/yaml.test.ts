import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { parseYaml } from '../../../lib/go/yaml/yaml.ts';

const read = (text, options?) => [...parseYaml(text, options)].map((document) => document.data());

test.each([
  ['k: ["\necho one\n"]\n', [' echo one ']],
  ["k: 'a\n\nb''c'\n", "a\nb'c"],
  ['k: [\n"a"\n]\n', ['a']],
  ['k: {\na: b\n}\n', { a: 'b' }],
  ['k: [a,\n\tb]\n', ['a', 'b']],
  ['k: |#note\n  a\n', 'a\n'],
  ['k:\n|\n a\n', 'a\n'],
  ['k: "it\\\'s"#note\n', "it's"],
  ['k: [a,#note\n b]\n', ['a', 'b']],
  ['---# note\nk: a\n', 'a'],
  ['k: [&x a, {*x: b}]\n', ['a', { a: 'b' }]],
  ['k: a # note\u2028\n', 'a'],
  ['k: !!binary YTox\n', 'a:1'],
])('reads what only go-yaml allows: %j', (text, k) => {
  expect(read(text)).toEqual([{ k }]);
});

test.each([
  ['%YAML 1.2\n--- {k: "a\\/b"}\n', 'a/b'],
  ['k:\n-\ta\n\t\n- [a?b, :c]\n', ['a', ['a?b', ':c']]],
  ['k: [&a.b x, *a.b]\n', ['x', 'x']],
  ['{"k"\n: "\\ud83d\\udd53"}', '🕓'],
  ['? k\n: - >+\n   a\n   b\n\n    c\n\n', ['a b\n\n c\n\n']],
])('reads what the specification or JSON allows: %j', (text, k) => {
  expect(read(text)).toEqual([{ k }]);
});

test('reads back whatever a library writes', async () => {
  const text = fc.string({ unit: fc.constantFrom(...'ab1 \n:#-"\'\\[{,é'.split('')) });
  const data = fc.dictionary(
    text,
    fc.oneof(text, fc.array(fc.oneof(text, fc.integer(), fc.boolean()), { minLength: 1 })),
  );
  const style = fc.record({
    indent: fc.integer({ min: 2, max: 4 }),
    indentSeq: fc.boolean(),
    collectionStyle: fc.constantFrom('block', 'flow'),
    defaultStringType: fc.constantFrom('QUOTE_SINGLE', 'QUOTE_DOUBLE'),
    lineWidth: fc.constantFrom(0, 20),
  });
  await fc.assert(
    fc.property(data, style, (value, options) => {
      expect(read(stringify(value, options))).toEqual([value]);
      expect(read(JSON.stringify(value))).toEqual([value]);
    }),
    { numRuns: 300 },
  );
});

test('a merge yields to earlier keys, unless it is to act as in kubectl', () => {
  const text = 'a: 1\n<<: [{a: 2, b: 2, c: 2}, {a: 3, b: 3}]\nc: 4\n';
  expect(read(text)).toEqual([{ a: 1, b: 2, c: 4 }]);
  expect(read(text, { mergeOverrides: true })).toEqual([{ a: 2, b: 2, c: 4 }]);
});

test('keeps numbers as they were written, on request', () => {
  expect(read('[1.10, 0x1f, true, ~, "2"]')).toEqual([[1.1, 31, true, null, '2']]);
  expect(read('[1.10, true]', { numbersAsText: true })).toEqual([['1.10', true]]);
});

test('says where a path and each repeated key were written', () => {
  const text = 'base: &base {x: 1}\nlist:\n- <<: *base\n  y: 2\n  y: 3\n';
  const [document] = parseYaml(text);
  const offsets = document.membersAlong(['list', 0, 'x', 'none']).map(({ value }) => document.tree.start(value));
  expect(offsets).toEqual([text.indexOf('- <<'), text.indexOf('<<'), text.indexOf('1')]);
  const repeats = [...document.repeatedKeys()].map(({ path, earlier }) => [path, document.data(earlier.value)]);
  expect(repeats).toEqual([[['list', 0, 'y'], 2]]);
});

test('skips text after the root only when asked to', () => {
  const text = '  a: 1\nb: 2\n---\nc: 3\n';
  expect(() => read(text)).toThrow('outside the document above');
  const skipped = [];
  expect(read(text, { onTrailingText: ({ offset }) => skipped.push(offset) })).toEqual([{ a: 1 }, { c: 3 }]);
  expect(skipped).toEqual([text.indexOf('b')]);
});

test.each([
  ['a: 1\nb: "open\n', 8, 'never closed'],
  ['a: [1,\n---\n', 3, 'never closed'],
  ['a: b: c\n', 4, 'needs quotes'],
  ['a: 1\nb\n', 5, 'expected "key: value"'],
  ['a:\n\tb: 1\n', 4, 'not with tabs'],
  ['a:\n    b: [1]\n  c: 2\n', 16, 'indentation'],
  ['a: "\\d"\n', 5, 'not a valid escape'],
  ['a: *.io\n', 3, 'no anchor before it'],
  ['<<: text\n', 0, 'needs a mapping'],
])('refuses %j', (text, offset, message) => {
  expect(() => read(text)).toThrow(expect.objectContaining({ offset, message: expect.stringContaining(message) }));
});
