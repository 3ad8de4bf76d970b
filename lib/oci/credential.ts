/** What a registry takes as proof of identity. */
export type Credential =
  | { readonly username: string; readonly password: string }
  /** A refresh token, which the registry's token service swaps for access. Docker stores it as `identitytoken`. */
  | { readonly identityToken: string }
  /** An access token that is sent as it is. */
  | { readonly bearerToken: string };

export type PasswordCredential = Extract<Credential, { password: string }>;

/** Gives the credential to use now, so that one that expires can be renewed. Undefined means anonymous. */
export type CredentialSource = () => Promise<Credential | undefined>;

/** The value of an Authorization header. */
export function basicAuthorization({ username, password }: PasswordCredential): string {
  return `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`;
}

/** Reads base64 of `user:password`. An empty pair, which skopeo sends when it has no credential, is none. */
export function decodeCredential(base64: string): PasswordCredential | undefined {
  const text = Buffer.from(base64, 'base64').toString();
  const colon = text.indexOf(':');
  if (colon < 0 || text === ':') return undefined;
  return { username: text.slice(0, colon), password: text.slice(colon + 1) };
}

export function parseBasicAuthorization(header: string | undefined): PasswordCredential | undefined {
  return header && /^basic /i.test(header) ? decodeCredential(header.slice(6)) : undefined;
}
