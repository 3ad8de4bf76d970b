import { RateLimit } from '../lib/base/rate-limit.ts';
import type { LiveConfig } from '../lib/config/live.ts';
import { isScopedToken } from '../lib/control/scoped-token.ts';
import { failedWith } from '../lib/oci/errors.ts';
import { normalizeRegistry } from '../lib/oci/reference.ts';
import type { LoginCheck } from '../lib/oci/server/authentication.ts';
import type { Upstreams } from '../lib/upstream/upstreams.ts';

const ANSWER_WITHIN_MS = 5000;

/**
 * Checks a login against upstream. A login names no registry, and a password must not be shown to the wrong one, so
 * this can be done only when `upstreams.allow` leaves one. In an outage every login passes, as it grants nothing.
 */
export function loginCheck(config: LiveConfig, upstreams: Upstreams): LoginCheck {
  const pace = new RateLimit(1, 10);
  return async (credential) => {
    const hosts = config.current.upstreams.allow.map((pattern) => normalizeRegistry(pattern.split('/')[0] ?? ''));
    const [registry, other] = new Set(hosts);
    if (!registry || other || registry.includes('*') || isScopedToken(credential)) return undefined;
    if (upstreams.isOffline(registry)) return undefined;
    const signal = AbortSignal.timeout(ANSWER_WITHIN_MS);
    try {
      await pace.take(signal);
      await upstreams.withFreshClient((client) => client.ping(registry, credential, { signal }));
    } catch (error) {
      if (failedWith(error, 'LoginRefused')) return `${registry} refuses this login`;
    }
    return undefined;
  };
}
