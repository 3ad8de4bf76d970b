/** What a registry takes as proof of identity. */
export type Login =
  | { readonly username: string; readonly password: string }
  /** A refresh token, which the registry's token service swaps for access. Docker stores it as `identitytoken`. */
  | { readonly identityToken: string }
  /** An access token that is sent as it is. */
  | { readonly bearerToken: string };

export type PasswordLogin = Extract<Login, { password: string }>;

/** Gives the login to use now, so that one that expires can be renewed. Undefined means anonymous. */
export type LoginSource = () => Promise<Login | undefined>;

/** The value of an Authorization header. */
export function basicAuthorization({ username, password }: PasswordLogin): string {
  return `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`;
}

/** Reads base64 of `user:password`. An empty pair, which skopeo sends when it has no login, is none. */
export function decodeLogin(base64: string): PasswordLogin | undefined {
  const text = Buffer.from(base64, 'base64').toString();
  const colon = text.indexOf(':');
  if (colon < 0 || text === ':') return undefined;
  return { username: text.slice(0, colon), password: text.slice(colon + 1) };
}

export function parseBasicAuthorization(header: string | undefined): PasswordLogin | undefined {
  return header && /^basic /i.test(header) ? decodeLogin(header.slice(6)) : undefined;
}
