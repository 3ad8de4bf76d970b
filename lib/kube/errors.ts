const MAX_MESSAGE_LENGTH = 1000;

/** An error response from the API server. */
export class ApiError extends Error {
  override readonly name = 'ApiError';
  readonly code: number;
  readonly retryAfterMs: number | undefined;

  /** `body` is a Status object's JSON, or whatever a proxy on the way answered. */
  constructor(request: string, code: number, body: string, retryAfterMs?: number) {
    super(`${request}: ${code} ${messageOf(body).slice(0, MAX_MESSAGE_LENGTH)}`.trimEnd());
    this.code = code;
    this.retryAfterMs = retryAfterMs;
  }
}

function messageOf(body: string): string {
  try {
    const { message } = JSON.parse(body) as { message?: unknown };
    return typeof message === 'string' ? message : body;
  } catch {
    return body;
  }
}

export function hasCode(error: unknown, ...codes: number[]): boolean {
  return error instanceof ApiError && codes.includes(error.code);
}

/** Awaits `attempt`, and returns undefined if it fails with one of these HTTP status codes. */
export async function tolerating<T>(codes: number[], attempt: Promise<T>): Promise<T | undefined> {
  try {
    return await attempt;
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  }
}
