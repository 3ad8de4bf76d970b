import { messageOf } from '../lib/base/message.ts';
import { RegistryError } from '../lib/oci/errors.ts';

/** OpenSSL's message for a response that is not TLS. It is replaced by advice. */
const NOT_TLS = /\S*:error:.*(?:wrong version number|packet length too long).*/s;

/** Returns an error's message, and explains a bare status code, which is all that a response to HEAD has. */
export function explainFailure(error: unknown): string {
  const message = messageOf(error);
  let cause = error;
  while (cause instanceof Error && !(cause instanceof RegistryError)) cause = cause.cause;
  if (!(cause instanceof RegistryError)) return message;
  if (cause.reason === 'TLSFailure')
    return message.replace(NOT_TLS, 'it speaks HTTP, not HTTPS; allow that with --plain-http, or "tls: disabled"');
  if (cause.transient && /\/(?:referrers\/sha\d+:|manifests\/sha\d+-)/.test(message))
    return `${message} (that was a search for signatures; "referrers: false" and "digestTags: false", or --no-referrers and --no-digest-tags, go without them)`;
  if (cause.code !== undefined || !message.endsWith(`: ${cause.status}`)) return message;
  if (cause.reason === 'NotFound') return `${message} (it does not exist)`;
  if (cause.reason === 'LoginRefused')
    return `${message} (the credential is missing or refused, or there is no such repository)`;
  return cause.reason === 'RateLimited' ? `${message} (the rate limit is reached)` : message;
}
