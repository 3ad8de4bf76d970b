import type { PasswordLogin } from '../login.ts';
import type { IssuedLogin } from './provider.ts';

const ASSUMED_LIFE_MS = 10 * 60_000;
/** A login is not handed out in its last moments, as it may be used a little later. */
const MARGIN_MS = 30_000;
const RETRY_MS = 5000;

/**
 * Keeps a login that expires. From half-way through its life it is renewed while callers go on using it, so a slow or
 * failing provider costs nothing until it runs out. One renewal runs at a time, and after a failure the next one waits.
 */
export function renewing(issue: () => Promise<IssuedLogin>, now: () => number): () => Promise<PasswordLogin> {
  let held: { login: PasswordLogin; usableUntil: number } | undefined;
  let renewal: Promise<PasswordLogin> | undefined;
  let renewAt = 0;

  async function renew(): Promise<PasswordLogin> {
    renewAt = Number.POSITIVE_INFINITY;
    try {
      const { login, expiresAt = now() + ASSUMED_LIFE_MS } = await issue();
      held = { login, usableUntil: expiresAt - MARGIN_MS };
      renewAt = now() + Math.max(RETRY_MS, (held.usableUntil - now()) / 2);
      return login;
    } catch (error) {
      renewAt = now() + RETRY_MS;
      throw error;
    }
  }

  return () => {
    if (!renewal || now() >= renewAt) {
      renewal = renew();
      // The failure reaches callers below, once no usable login is left.
      renewal.catch(() => {});
    }
    return held && now() < held.usableUntil ? Promise.resolve(held.login) : renewal;
  };
}
