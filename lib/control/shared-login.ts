import { createHmac, timingSafeEqual } from 'node:crypto';
import type { PasswordLogin } from '../oci/login.ts';

const USER_PREFIX = 'larder-shared/';

/**
 * The login that lets a namespace benefit from the cluster-wide login called `name`, without holding it. It is worth
 * nothing to anyone but the cache, which swaps it for the real one. It stops working at `expiresAt` (milliseconds).
 */
export function issueVoucher(token: string, name: string, namespace: string, expiresAt: number): PasswordLogin {
  const username = `${USER_PREFIX}${name}/${namespace}/${expiresAt}`;
  return { username, password: sign(token, username) };
}

/** Vouchers must never be sent upstream. */
export function isVoucher(login: PasswordLogin): boolean {
  return login.username.startsWith(USER_PREFIX);
}

/** The name of the cluster-wide login that a valid voucher stands for. */
export function redeemVoucher(token: string, login: PasswordLogin, now: number): string | undefined {
  const [name, , expiresAt] = login.username.slice(USER_PREFIX.length).split('/');
  const expected = Buffer.from(sign(token, login.username));
  const given = Buffer.from(login.password);
  const genuine = isVoucher(login) && given.length === expected.length && timingSafeEqual(given, expected);
  return genuine && now < Number(expiresAt) ? name : undefined;
}

function sign(token: string, username: string): string {
  return createHmac('sha256', token).update(username).digest('base64url');
}
