import { quoteTemplate } from '../../../lib/go/template/template.ts';
import { cloudOf } from '../../../lib/oci/cloud/provider.ts';
import type { Host, HostSettings, SyncFile } from '../../model.ts';
import { Field, flag, isMapping, text } from '../field.ts';
import type { Format, ReadOptions, SyncInput } from '../format.ts';
import { readRules } from './rules.ts';
import { variablesToTemplate } from './variables.ts';

export const ALIYUN_DEFAULTS = { parallel: 5, retries: 2 } as const;

/** Aliyun's image-syncer: a map of images with an optional file of credentials, or one file that holds both. */
export const aliyun: Format = {
  name: 'image-syncer',
  detect: (input) => isCombined(input) || (isMapping(input.data.value) && Object.values(input.data.value).some(isName)),
  read: (input, options) => (isCombined(input) ? readCombined(input, options) : readImages(input, options)),
};

function isName(value: unknown): boolean {
  return Array.isArray(value) ? value.some(isName) : typeof value === 'string' && /[/$]/.test(value);
}

function isCombined({ data: { value } }: SyncInput): boolean {
  return isMapping(value) && (isMapping(value.images) || isMapping(value.auth));
}

/** The file of `--images`. */
export function readImages({ data }: SyncInput, options: ReadOptions): SyncFile {
  return { creds: readAuthFile(options), defaults: ALIYUN_DEFAULTS, sync: readRules(new Field(data, options.warn)) };
}

/** The file of `--config`. Its credentials have no variables, as in image-syncer, so a `$` in them is safe. */
export function readCombined({ data }: SyncInput, options: ReadOptions): SyncFile {
  const { auth = [], images = [] } = new Field(data, options.warn).record({
    auth: (field) => readCredentials(field, quoteTemplate),
    images: readRules,
  });
  return { creds: [...auth, ...readAuthFile(options)], defaults: ALIYUN_DEFAULTS, sync: images };
}

function readAuthFile({ auth, warn }: ReadOptions): Host[] {
  return auth ? readCredentials(new Field(auth.data, warn), variablesToTemplate) : [];
}

function readCredentials(credentials: Field, toTemplate: (text: string) => string): Host[] {
  return credentials.entries().map(([key, field]) => {
    const { username, password = '', insecure } = field.record({ username: text, password: text, insecure: flag });
    const registry = key.replace(/\/$/, '');
    let credential: HostSettings;
    if (username === '_oauth2_' && cloudOf(registry.split('/')[0] ?? '') === 'google') {
      credential = { cloud: 'google', cloudKey: toTemplate(password) };
    } else if (username) {
      credential = { user: toTemplate(username), pass: toTemplate(password) };
    } else {
      if (password) field.warn('has a password and no username, so it gives no credential');
      // A namespace with no credential is not to fall back on its registry's.
      credential = registry.includes('/') ? { anonymous: true } : {};
    }
    return {
      registry: quoteTemplate(registry),
      ...credential,
      ...(insecure && { tls: 'optional' }),
      at: () => field.at(),
    };
  });
}
