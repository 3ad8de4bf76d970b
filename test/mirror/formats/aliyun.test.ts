import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { anchored, compileRegexp } from '../../../lib/go/regexp.ts';
import { hostFunctions, regclientFunctions } from '../../../lib/go/template/regclient.ts';
import { parseTemplate } from '../../../lib/go/template/template.ts';
import { variablesToTemplate } from '../../../mirror/formats/aliyun/variables.ts';
import { DIGEST, read } from './reading.ts';

const render = (template, env = {}) =>
  parseTemplate(template, { ...regclientFunctions(), ...hostFunctions(env) }).render();

test('each form of source becomes steps, in the order written', () => {
  const { format, pairs, sync, defaults } = read(`
a.example/all: b.example/all
a.example:5000/app:1.10, v2: [b.example/one, b.example/one, 'b.example/two:x,y']
a.example/app:dropped@${DIGEST}: [b.example/pinned, 'b.example/named:v1']
mysql:8: b.example/mysql
`);
  expect(format).toBe('image-syncer');
  expect(defaults).toEqual({ parallel: 5, retries: 2 });
  expect(sync[0].type).toBe('repository');
  expect(pairs).toEqual([
    'a.example/all > b.example/all',
    'a.example:5000/app:1.10 > b.example/one:1.10',
    'a.example:5000/app:v2 > b.example/one:v2',
    'a.example:5000/app:1.10 > b.example/two:x',
    'a.example:5000/app:v2 > b.example/two:y',
    `a.example/app@${DIGEST} > b.example/pinned@${DIGEST}`,
    `a.example/app@${DIGEST} > b.example/named:v1`,
    'mysql:8 > b.example/mysql:8',
  ]);
});

test('a tag pattern matches anywhere, unless it says otherwise', () => {
  const [step] = read('"a.example:5000/app:/rc|^v1$/": b.example/app:x,y').sync;
  const pattern = compileRegexp(anchored(step.tags.allow[0]));
  expect(['1-rc2', 'v1', 'v10', '2'].filter((tag) => pattern.test(tag))).toEqual(['1-rc2', 'v1']);
  expect(step).toMatchObject({ source: 'a.example:5000/app', type: 'repository', targetTags: ['x', 'y'] });
});

test.each([
  ['https://hub.docker.com/_/mysql: b.example/c', 'it must not start with a scheme'],
  ['a/b:1,2: b.example/c:1', 'the source names 2 and the destination 1'],
  [`a/b:1: b.example/c@${DIGEST}`, "a destination's digest must be the source's"],
  ['a/b:1,: b.example/c', '"" is not a tag'],
  ['a/b:/(/: b.example/c', 'is not a Go regular expression'],
  ['a/b:', 'needs a destination'],
  ['a/b: ""', 'needs a destination'],
  ['a/b: {c: d}', 'must be text'],
])('the rule %s is refused with its line and name', (rule, cause) => {
  const reading = () => read(`fine/app: b.example/app\n${rule}`);
  expect(reading).toThrow(`file:2: ${rule.replace(/:( .*)?$/, '')}: `);
  expect(reading).toThrow(cause);
});

test('credentials take variables in the file of --auth, and none in the combined file', () => {
  const credentials = { 'b.example': { username: '$USER', password: 'a${PASS}' } };
  const images = { 'a/b': '${TO}/b' };
  const env = { USER: 'u', PASS: 'p', TO: 'b.example' };
  const values = ({ creds, sync }) => [creds[0].user, creds[0].pass, sync[0].target].map((each) => render(each, env));
  expect(values(read(JSON.stringify(images), JSON.stringify(credentials)))).toEqual(['u', 'ap', 'b.example/b']);
  expect(values(read(JSON.stringify({ auth: credentials, images }, null, '\t')))).toEqual([
    '$USER',
    'a${PASS}',
    'b.example/b',
  ]);
});

test('a text whose variables are bare and unset is kept whole', async () => {
  expect(render(variablesToTemplate('robot$team+name'))).toBe('robot$team+name');
  expect(render(variablesToTemplate('$oauthtoken'))).toBe('$oauthtoken');
  const text = fc.string({ unit: fc.constantFrom('$', '{', 'a', '1', '"', '\\', ' ', '-') });
  await fc.assert(fc.property(text, (written) => render(variablesToTemplate(written)) === written));
});

test('credentials may be null, cover a namespace, or be a Google key', () => {
  const { creds, warnings } = read(
    'a/b: c/d',
    `
a.example:
b.example: {username: u, password: 012345, insecure: true}
b.example/public: {username: null, pasword: x}
eu.gcr.io/project: {username: _oauth2_, password: a2V5}
`,
  );
  expect(creds).toEqual([
    { registry: 'a.example' },
    { registry: 'b.example', user: 'u', pass: '012345', tls: 'optional' },
    { registry: 'b.example/public', anonymous: true },
    { registry: 'eu.gcr.io/project', cloud: 'google', cloudKey: 'a2V5' },
  ]);
  expect(warnings).toEqual(['auth:4: b.example/public.pasword: unknown key; did you mean "password"?']);
});

test('a repeated source or section keeps every destination, each at its own line', () => {
  expect(read('a.test/app:1: b.test/one\nc/d:1: e/f\na.test/app:1: [b.test/two, b.test/one]')).toMatchObject({
    pairs: ['a.test/app:1 > b.test/one:1', 'c/d:1 > e/f:1', 'a.test/app:1 > b.test/two:1'],
    warnings: [],
  });
  const twice = read('images: {a/b: c/d, a/b: e/f}\nauth: {a.test: {}}\nimages: {g/h: i/j}\nauth: {b.test: {}}');
  expect([twice.pairs, twice.creds.length]).toEqual([['a/b > c/d', 'a/b > e/f', 'g/h > i/j'], 2]);
  expect(() => read('x/y: z/z\na/b: C/D/E\na/b: c/d')).toThrow('file:2: a/b: ');
});

test.each([
  [
    'a.test: {username: u, password: p}\na.test: {insecure: true}',
    'auth:2: a.test: is repeated, so its value on line 1',
  ],
  ['a.test:\n  username: u\n  password: #secret', 'auth:3: a value that starts with "#" is a comment'],
  ['a.test: {username: u}', 'has a username and no password'],
  ['a.test: {username: u, password: "p\u200b"}', 'a.test.password: holds the invisible character U+200B'],
])('the credential %j draws a warning', (auth, warning) => {
  expect(read('a/b: c/d', auth).warnings).toContainEqual(expect.stringContaining(warning));
});

test.each(['// note: {}', '"a.test ,": {}', '"a\u200b.test": {}'])('the credential key in %j is refused', (auth) => {
  expect(() => read('a/b: c/d', auth)).toThrow(/^auth:1: .*is not HOST or HOST\/PATH/);
});

test('a password with no user name draws a warning', () => {
  expect(read('a/b: c/d', 'a.example: {password: p}').warnings).toEqual([
    'auth:1: a.example: has a password and no username, so it gives no credential',
  ]);
});
