import { expect, test } from 'vitest';
import { Exemptions } from '../../../lib/admission/exemptions.ts';
import { exemptionsOn } from '../../webhook/admission.ts';

const inMinutes = (minutes: number) => ({ until: Date.now() + minutes * 60_000, detail: '' });

test('a write drops expired and malformed entries, and the ConfigMap stays bounded', async () => {
  const data = { past: '2001-01-01T00:00:00Z', odd: 'soon' };
  const exemptions = exemptionsOn(data);
  expect(['past', 'odd', 'constructor'].map((key) => exemptions.get(key))).toEqual([undefined, undefined, undefined]);
  await exemptions.set('lasting', inMinutes(10_000));
  expect(Object.keys(data)).toEqual(['lasting']);

  for (let index = 0; index < 990; index++) data[`old-${index}`] = new Date(inMinutes(5).until).toISOString();
  for (let index = 0; index < 20; index++) await exemptions.set(`new-${index}`, inMinutes(60));
  expect(Object.keys(data)).toHaveLength(1000);
  expect(Object.keys(data)).toEqual(expect.arrayContaining(['lasting', 'new-0', 'new-19']));
});

test('an entry without a detail is a plain time, as release 0.1 reads it', async () => {
  const [data, entry] = [{}, inMinutes(10)];
  await exemptionsOn(data).set('uid', entry);
  expect(Date.parse(data.uid)).toBe(entry.until);
});

test('an entry that could not be saved still holds in this process', async () => {
  const exemptions = new Exemptions({ patch: () => Promise.reject(new Error('down')) }, { name: 'x' }, () => undefined);
  const entry = inMinutes(10);
  await expect(exemptions.set('key', entry)).rejects.toThrow('down');
  expect(exemptions.get('key')).toEqual(entry);
});
