/** Who may pull what. This is the table of docs/security.md, with one case for each row. */

/** What upstream said when the caller's identity asked it for a manifest. */
export type Answer =
  /** Upstream served the manifest. */
  | 'found'
  /** Upstream did not serve that manifest, but served another of the same repository. */
  | 'foundOther'
  /** A policy refuses that one image. */
  | 'blocked'
  /** Upstream refused this caller, and is not known to refuse other callers. */
  | 'refused'
  /** Upstream refused this caller, and also refuses all the callers that it accepted before. */
  | 'refusedEverybody'
  /** Upstream said nothing about access: it gave a 404, a 429, a 5xx or no response, or it was not asked. */
  | 'none';

/** What the store has recorded about the repository, the requested content and the caller. */
export interface Recorded {
  /** An administrator has opened the repository to everybody. */
  readonly declaredPublic: boolean;
  /** Whether upstream accepted an anonymous client in its last answer. */
  readonly repository: 'public' | 'private' | 'unknown';
  /** Whether the content was stored while the repository was public. */
  readonly content: 'public' | 'private' | 'notStored';
  /** Whether a policy of the registry refused the image in upstream's last answer. */
  readonly blocked: boolean;
  /** The caller's credential has a grant that has not run out. */
  readonly granted: boolean;
  /** For how long upstream has been refusing the caller along with everybody else. */
  readonly refusedForMs: number | undefined;
}

export type Caller =
  | { readonly kind: 'anonymous' }
  /** `anonymousDenied` says that upstream has just given an anonymous client a refusal or a 404. */
  | { readonly kind: 'credential'; readonly anonymousDenied: boolean };

export interface Settings {
  readonly keepPublic: boolean;
  readonly refusalOutageMs: number;
}

export type Update =
  | 'makeRepositoryPublic'
  | 'makeRepositoryPrivate'
  | 'makeImagePublic'
  | 'grant'
  | 'revoke'
  | 'block'
  | 'unblock'
  | 'startOutage'
  | 'endOutage';

export interface Decision {
  /** `deny` is a 401, which another credential may overcome. `block` is a 403 for this image. */
  readonly response: 'allow' | 'deny' | 'block';
  /** What to record, in this order. */
  readonly updates: readonly Update[];
}

/** Decides one request. Deciding it again after its updates have been recorded gives the same response. */
export function decide(recorded: Recorded, caller: Caller, answer: Answer, settings: Settings): Decision {
  const outageOver = answer === 'refusedEverybody' && (recorded.refusedForMs ?? 0) >= settings.refusalOutageMs;
  const row = outageOver ? 'refused' : answer;
  const { allowed, updates } =
    caller.kind === 'anonymous'
      ? decideAnonymous(recorded, row, settings)
      : decideCredential(recorded, row, caller.anonymousDenied);
  if (recorded.declaredPublic) return { response: 'allow', updates };
  if (!allowed) return { response: 'deny', updates };
  const blocked = answer === 'blocked' || (recorded.blocked && answer !== 'found');
  return { response: blocked ? 'block' : 'allow', updates };
}

interface Row {
  readonly allowed: boolean;
  readonly updates: readonly Update[];
}

/** Whether an anonymous client may have the content when upstream says nothing. */
function isOpen({ repository, content, refusedForMs }: Recorded, { keepPublic, refusalOutageMs }: Settings): boolean {
  if (repository === 'public') return content !== 'private';
  return content === 'public' && (keepPublic || (refusedForMs !== undefined && refusedForMs < refusalOutageMs));
}

function decideAnonymous(recorded: Recorded, answer: Answer, settings: Settings): Row {
  const { repository, content } = recorded;
  const open = isOpen(recorded, settings);
  const close: Update[] = repository === 'public' ? ['makeRepositoryPrivate'] : [];
  switch (answer) {
    case 'found':
      return { allowed: true, updates: ['makeRepositoryPublic', 'makeImagePublic', 'unblock', 'endOutage'] };
    case 'foundOther':
      return { allowed: content !== 'private', updates: ['makeRepositoryPublic', 'endOutage'] };
    case 'blocked':
      return { allowed: open, updates: open ? ['block'] : [] };
    case 'refused':
      return { allowed: content === 'public' && settings.keepPublic, updates: [...close, 'endOutage'] };
    case 'refusedEverybody':
      // The registry may have turned private as a whole, so what a credential stores from now on must be private.
      return {
        allowed: content === 'public' && open,
        updates: repository === 'public' ? [...close, 'startOutage'] : [],
      };
    case 'none':
      return { allowed: open, updates: [] };
  }
}

function decideCredential({ repository, granted }: Recorded, answer: Answer, anonymousDenied: boolean): Row {
  // A public repository accepts a wrong password too, so a success there proves nothing about the credential.
  const proven = anonymousDenied || repository !== 'public';
  const close: Update[] = anonymousDenied && repository !== 'private' ? ['makeRepositoryPrivate'] : [];
  const grant: Update[] = proven ? [...close, 'grant', 'endOutage'] : [];
  switch (answer) {
    case 'found':
      return { allowed: true, updates: [...grant, 'unblock'] };
    case 'foundOther':
      return { allowed: proven || granted, updates: grant };
    case 'blocked':
      return { allowed: granted, updates: granted ? ['block'] : [] };
    case 'refused':
      return { allowed: false, updates: granted ? ['revoke'] : [] };
    case 'refusedEverybody':
      return { allowed: granted, updates: granted ? ['startOutage'] : [] };
    case 'none':
      return { allowed: granted, updates: [] };
  }
}
