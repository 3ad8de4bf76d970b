/** Who may pull what, and from where. This is the table of docs/security.md, with one case for each row. */
import type { MirrorUse } from '../../lib/upstream/mirrors.ts';

/** What upstream said when the caller's identity asked it for a manifest. */
export type Answer =
  /** Upstream served the manifest. */
  | 'found'
  /** Upstream did not serve that manifest, but served another of the same repository. */
  | 'foundOther'
  /** Upstream gives the caller the very blob or list that it asks for. That says nothing about any manifest. */
  | 'givesContent'
  /** A policy refuses that one image. */
  | 'blocked'
  /** Upstream refused this caller, and is not known to refuse other callers, or gave it a 404 for what it gives another. */
  | 'refused'
  /** Upstream refused this caller, and also refuses all the callers that it accepted before. */
  | 'refusedEverybody'
  /** Upstream said nothing about access: it gave a 404, a 429, a 5xx or no response, or it was not asked. */
  | 'none';

/** What the store has recorded about the repository, the requested content and the caller. */
export interface Recorded {
  /** What an administrator has opened to everybody: the whole repository, or the image that is asked for. */
  readonly declared: 'repository' | 'content' | undefined;
  /** Whether upstream accepted an anonymous client in its last answer. */
  readonly repository: 'public' | 'private' | 'unknown';
  /** Whether the content was stored while the repository was public. */
  readonly content: 'public' | 'private' | 'notStored';
  /** Whether a policy of the registry refused the image in upstream's last answer. */
  readonly blocked: boolean;
  /** The caller's credential has a grant that has not run out. */
  readonly granted: boolean;
  /** The repository has private images that may be an earlier owner's, for all that the caller's credential has shown. */
  readonly newOwner: boolean;
  /** What is asked for may be one of those images. */
  readonly earlierOwners: boolean;
  /** For how long upstream has been refusing the caller along with everybody else. */
  readonly refusedForMs: number | undefined;
}

export type Caller =
  | { readonly kind: 'anonymous' }
  | {
      readonly kind: 'credential';
      /** Upstream has just given an anonymous client a refusal or a 404. */
      readonly anonymousDenied: boolean;
      /** Upstream has lately answered nobody, so its silence is not about this credential. */
      readonly upstreamSilent: boolean;
    };

export interface Settings {
  readonly keepPublic: boolean;
  readonly refusalOutageMs: number;
}

export type Update =
  | 'makeRepositoryPublic'
  | 'makeRepositoryPrivate'
  | 'makeImagePublic'
  | 'grant'
  | 'keepGrant'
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

/** Decides one request of one caller. */
export function decide(recorded: Recorded, caller: Caller, answer: Answer, settings: Settings): Decision {
  const outageOver = answer === 'refusedEverybody' && (recorded.refusedForMs ?? 0) >= settings.refusalOutageMs;
  const row = outageOver ? 'refused' : answer;
  const { allowed, updates } =
    caller.kind === 'anonymous' ? decideAnonymous(recorded, row, settings) : decideCredential(recorded, row, caller);
  if (recorded.declared) return { response: 'allow', updates };
  if (!allowed) return { response: 'deny', updates };
  const blocked = answer === 'blocked' || (recorded.blocked && answer !== 'found');
  return { response: blocked ? 'block' : 'allow', updates };
}

/** The response if upstream says nothing. It tells whether a request has to wait for upstream. */
export function inOutage(recorded: Recorded, kind: Caller['kind'], settings: Settings): Decision['response'] {
  if (recorded.declared) return 'allow';
  if (!(kind === 'anonymous' ? isOpen(recorded, settings) : isCovered(recorded))) return 'deny';
  return recorded.blocked ? 'block' : 'allow';
}

/** What came of asking as one of a caller's identities. */
export interface Attempt {
  readonly kind: Caller['kind'];
  readonly response: Decision['response'];
  /** Why upstream gave no manifest: it wants another credential or has no quota, has no such name, or is away. */
  readonly miss: 'turnedAway' | 'notFound' | 'unreachable' | undefined;
  /** The request is for a list of tags or referrers. */
  readonly isList: boolean;
}

/**
 * Decides whether to go on to the caller's next identity. One that the store can serve is enough, unless another might get
 * more. If no later one is enough either, the first that was allowed is served.
 */
export function nextStep(
  { repository }: Recorded,
  { kind, response, miss, isList }: Attempt,
): 'serve' | 'tryNext' | 'giveUp' {
  if (response !== 'allow') return kind === 'credential' && miss === 'unreachable' ? 'giveUp' : 'tryNext';
  // A list is longer for a caller who may see private images.
  if (isList) return kind === 'anonymous' && repository !== 'public' ? 'tryNext' : 'serve';
  // Some registries turn an anonymous client away with a 404.
  return miss === 'turnedAway' || (miss === 'notFound' && kind === 'anonymous') ? 'tryNext' : 'serve';
}

/** What ties a credential to a repository's stored private images. Each time is an `ownerSince`. */
export interface Ties {
  /** The repository has none, so there is no earlier owner to protect. */
  readonly nothingPrivate: boolean;
  /** That of the credential's own grant, and of earlier credentials with its user name. */
  readonly account: number;
  /** That of a stored private image which upstream gives it. */
  readonly image: number;
  /** That of another credential which upstream still approves. */
  readonly witness: number;
}

/** Decides whose private images an approved credential opens. With no tie, it is a new owner's from `now` on. */
export function ownerSinceFor({ nothingPrivate, account, image, witness }: Ties, now: number): number {
  return nothingPrivate ? 0 : Math.min(now, account, image, witness);
}

/** Whether nothing that upstream says can take the content from an anonymous client. */
export function isOpenForGood({ declared, content }: Recorded, { keepPublic }: Settings): boolean {
  return declared === 'content' || (content === 'public' && keepPublic);
}

/** Whether upstream's approval says anything about a credential. A public repository accepts a wrong password too. */
export function provesCredential({ repository }: Recorded, caller: Caller): boolean {
  return caller.kind === 'credential' && (caller.anonymousDenied || repository !== 'public');
}

/**
 * Whether upstream may be asked for a blob or list that the record does not open, in place of a manifest. A public
 * image can share a layer with a private one, and a new owner's image with an earlier owner's.
 */
export function mayAskForContent(
  { repository, granted }: Recorded,
  kind: Caller['kind'],
  hasManifest: boolean,
): boolean {
  return !hasManifest || (kind === 'anonymous' ? repository === 'public' : granted);
}

/** What is known of a repository that an anonymous client probes, besides what `Recorded` has. */
export interface History {
  readonly hasImages: boolean;
  readonly hasGrants: boolean;
  readonly wasRefused: boolean;
}

/**
 * Chooses the mirrors that may answer a probe. A mirror can show that a new repository is public, but cannot approve
 * a credential. After a refusal only those that the repository has moved to are asked, and only while no credential
 * has a grant, because an image that one is fetching would otherwise be stored as public.
 */
export function mirrorsForProbe(recorded: Recorded, kind: Caller['kind'], history: History): MirrorUse {
  const { repository, content, granted, newOwner } = recorded;
  if (kind === 'credential') return granted && !newOwner ? 'all' : 'none';
  if (repository === 'public') return content === 'private' ? 'none' : 'all';
  if (repository === 'private') return !history.hasGrants && content !== 'private' ? 'moved' : 'none';
  if (history.hasImages) return 'none';
  return history.wasRefused ? 'moved' : 'open';
}

/**
 * Chooses what an allowed request may be fetched with. Cluster-wide credentials are lent, for their quota, only when the
 * content is `confirmed` to be public now. Otherwise they could fetch from a repository that has just turned private.
 */
export function sourcesFor(
  { repository, granted, newOwner, declared }: Recorded,
  confirmed: boolean,
): { readonly mirrors: MirrorUse; readonly lendsCredentials: boolean } {
  const isPublic = repository === 'public';
  const mayUseMirrors = isPublic || (granted && !newOwner) || declared === 'repository';
  return { mirrors: mayUseMirrors ? 'all' : 'none', lendsCredentials: isPublic && confirmed };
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
    case 'givesContent':
      return { allowed: true, updates: [] };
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

/** Whether a credential may have the content when upstream says nothing. */
function isCovered({ granted, earlierOwners }: Recorded): boolean {
  return granted && !earlierOwners;
}

function approval(recorded: Recorded, caller: Caller & { kind: 'credential' }): Update[] {
  if (!provesCredential(recorded, caller)) return [];
  const close: Update[] = caller.anonymousDenied && recorded.repository !== 'private' ? ['makeRepositoryPrivate'] : [];
  return [...close, 'grant', 'endOutage'];
}

function decideCredential(recorded: Recorded, answer: Answer, caller: Caller & { kind: 'credential' }): Row {
  const { granted, earlierOwners } = recorded;
  const covered = isCovered(recorded);
  const grant = approval(recorded, caller);
  switch (answer) {
    case 'found':
      return { allowed: true, updates: [...grant, 'unblock'] };
    case 'foundOther':
      return { allowed: (grant.length > 0 || granted) && !earlierOwners, updates: grant };
    case 'givesContent':
      return { allowed: true, updates: [] };
    case 'blocked':
      return { allowed: covered, updates: covered ? ['block'] : [] };
    case 'refused':
      return { allowed: false, updates: granted ? ['revoke'] : [] };
    case 'refusedEverybody':
      return { allowed: covered, updates: granted ? ['startOutage'] : [] };
    case 'none':
      return { allowed: covered, updates: granted && caller.upstreamSilent ? ['keepGrant'] : [] };
  }
}
