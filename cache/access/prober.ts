import { LRUCache } from 'lru-cache';
import type { Digest } from '../../lib/oci/digest.ts';
import { asRegistryError, CredentialError, type RegistryError } from '../../lib/oci/errors.ts';
import type { Descriptor } from '../../lib/oci/manifest.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { Tasks } from '../../lib/process/tasks.ts';
import type { MirrorUse } from '../../lib/upstream/mirrors.ts';
import type { OpenOptions, Upstreams } from '../../lib/upstream/upstreams.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import { EVERYTHING, storedDigestOf } from '../records/visibility.ts';
import { type Answer, type Caller, mirrorsForProbe, ownerSinceFor, provesCredential } from './decision.ts';
import { type Interpretation, interpret, isPublicDespiteRateLimit } from './follow-up.ts';
import { ANONYMOUS, type Identities, type Identity, kindOf } from './identity.ts';
import type { OutageDetector } from './outage.ts';
import { findTies } from './ownership.ts';
import type { AccessRecorder, Standing } from './recorder.ts';
import { Witnesses } from './witnesses.ts';

export interface ProbeResult {
  readonly answer: Answer;
  /** Where the tag or digest points. A mirror or a cluster-wide credential may have said so when `answer` is `none`. */
  readonly descriptor?: Descriptor;
  readonly error?: RegistryError;
  /** With an approval, the earliest `ownerSince` that the credential has shown a right to. */
  readonly ownerSince?: number;
}

export interface LastAnswer extends ProbeResult {
  /** When upstream answered, on the `performance.now()` clock. */
  readonly at: number;
}

interface Dependencies {
  readonly upstreams: Upstreams;
  readonly metadata: MetadataIndex;
  readonly identities: Identities;
  readonly recorder: AccessRecorder;
  readonly outages: OutageDetector;
  readonly tasks: Tasks;
}

/** How long an anonymous denial counts as evidence that a credential was needed. */
const DENIAL_FRESH_MS = 60_000;

/** Sends probes, and finds out what each answer means. A probe is a HEAD request for a manifest, made as one identity. */
export class Prober {
  readonly #deps: Dependencies;
  /** Upstream's last answer, by repository and identity. Failures to reach upstream are left out. */
  readonly #lastAnswers = new LRUCache<string, LastAnswer>({ max: 20_000 });
  /** By repository, the manifest that upstream gave last. */
  readonly #lastFound = new LRUCache<string, Digest>({ max: 20_000 });
  readonly #witnesses: Witnesses;

  constructor(deps: Dependencies) {
    this.#deps = deps;
    this.#witnesses = new Witnesses(deps.upstreams);
  }

  lastAnswer(name: RepositoryName, who: Identity): LastAnswer | undefined {
    return this.#lastAnswers.get(`${formatRepository(name)} ${who.key}`);
  }

  /** The manifest to probe for a request that names none. */
  target(name: RepositoryName): Digest | undefined {
    return this.#lastFound.get(formatRepository(name)) ?? this.#targets(name)[0];
  }

  /** Manifests that upstream should give to anyone who may read the repository, the likeliest first. */
  #targets(name: RepositoryName): Digest[] {
    const stored = [...this.#deps.metadata.of(name).roots.values()].slice(-4).map(({ digest }) => digest);
    const last = this.#lastFound.get(formatRepository(name));
    return [...new Set([...(last ? [last] : []), ...stored.reverse()])];
  }

  /** Sends a probe, and never rejects. An `optional` probe is not sent while the registry's Retry-After lasts. */
  async probe(
    name: RepositoryName,
    who: Identity,
    tagOrDigest: string,
    standing: Standing,
    optional: boolean,
  ): Promise<ProbeResult> {
    try {
      const mirrors = this.#mirrorsFor(name, who, standing);
      const { other, ...result } = await this.#ask(name, who, tagOrDigest, standing, { optional, mirrors });
      const given = result.answer === 'found' ? result.descriptor : other;
      const ownerSince = given && who !== ANONYMOUS ? await this.#ownerSince(name, who, given, standing) : undefined;
      if (result.error?.reason !== 'Unreachable')
        this.#lastAnswers.set(`${formatRepository(name)} ${who.key}`, { ...result, at: performance.now() });
      return { ...result, ownerSince };
    } catch (error) {
      return { answer: 'none', error: asRegistryError(error) };
    }
  }

  /** `error` is what the caller's own probe has failed with. */
  callerOf(name: RepositoryName, who: Identity, error?: RegistryError): Caller {
    if (who === ANONYMOUS) return { kind: 'anonymous' };
    const last = this.lastAnswer(name, ANONYMOUS);
    const fresh = last !== undefined && performance.now() - last.at < DENIAL_FRESH_MS;
    const notIssued = error instanceof CredentialError && error.reason === 'LoginRefused';
    const upstreamSilent = !notIssued && !this.#witnesses.anyLately(name, who);
    return { kind: 'credential', anonymousDenied: fresh && isDenial(last), upstreamSilent };
  }

  async #ownerSince(name: RepositoryName, who: Identity, { digest }: Descriptor, standing: Standing): Promise<number> {
    if (!provesCredential(standing, this.callerOf(name, who))) return standing.ownerSince ?? Date.now();
    return ownerSinceFor(
      await findTies({ ...this.#deps, witnesses: this.#witnesses }, name, who, digest, standing),
      Date.now(),
    );
  }

  async #ask(
    name: RepositoryName,
    who: Identity,
    tagOrDigest: string,
    standing: Standing,
    { optional, mirrors }: Required<OpenOptions>,
  ): Promise<ProbeResult & Interpretation> {
    const { upstreams } = this.#deps;
    const source = upstreams.open(name, [who.credential], { mirrors, optional });
    try {
      const descriptor = await source.resolve(tagOrDigest);
      if (!source.byMirror) this.#found(name, who, descriptor);
      if (!source.byMirror || mirrors !== 'all') return { answer: 'found', descriptor };
      // The mirror must not hide that a working registry has turned a credential away with a 404.
      const mayBeRefusal = who !== ANONYMOUS && !upstreams.breaker(name.registry).failure;
      const own = mayBeRefusal
        ? await this.#ask(name, who, tagOrDigest, standing, { optional, mirrors: 'none' })
        : undefined;
      return own?.answer === 'refused' ? own : { answer: 'none', descriptor };
    } catch (cause) {
      const error = asRegistryError(cause);
      if (who === ANONYMOUS && error.reason === 'RateLimited')
        return (await this.#borrowQuota(name, tagOrDigest, standing, optional)) ?? { answer: 'none', error };
      return { ...(await this.#interpret(name, who, tagOrDigest, standing, error)), error };
    }
  }

  async #interpret(
    name: RepositoryName,
    who: Identity,
    tagOrDigest: string,
    standing: Standing,
    error: RegistryError,
  ): Promise<Interpretation> {
    const { upstreams, metadata, outages } = this.#deps;
    const needsGrant = who !== ANONYMOUS && (standing.renewable || standing.earlierOwners);
    if (!isAnythingAtStake(who, standing, error))
      return { answer: error.reason === 'LoginRefused' ? 'refused' : 'none' };

    const asked = storedDigestOf(metadata.of(name), tagOrDigest, EVERYTHING);
    const { answer, other } = await interpret(error, {
      origin: upstreams.open(name, [who.credential], { mirrors: 'none' }),
      isStored: standing.content !== 'notStored',
      others: this.#targets(name).filter((digest) => digest !== (asked ?? tagOrDigest)),
      searchTags: needsGrant && standing.content !== 'notStored',
      compare: () => outages.compare(name, who),
      compareNotFound: standing.granted ? () => this.#witnesses.compare(name, who, asked) : undefined,
      inOutage: standing.refusedForMs !== undefined,
    });
    // An image that anyone may pull proves nothing about a credential.
    if (other && needsGrant && (await this.#mayBeOpenToAll(name, other))) return { answer: 'none' };
    if (other) this.#found(name, who, other);
    if (answer === 'refused') {
      outages.forget(name, who);
      this.#witnesses.forget(name, who);
    }
    return { answer, other };
  }

  async #mayBeOpenToAll(name: RepositoryName, { digest }: Descriptor): Promise<boolean> {
    const anonymous = this.#deps.upstreams.open(name, [undefined], { mirrors: 'none' });
    return anonymous.resolve(digest).then(
      () => true,
      (error: unknown) => asRegistryError(error).transient,
    );
  }

  /** Resolves a public image with a cluster-wide credential, when anonymous clients have no quota left. */
  async #borrowQuota(
    name: RepositoryName,
    tagOrDigest: string,
    { repository }: Standing,
    optional: boolean,
  ): Promise<ProbeResult | undefined> {
    const { upstreams, identities } = this.#deps;
    const shared = identities.shared(name).map(({ credential }) => credential);
    if (shared.length === 0 || repository === 'private') return undefined;
    const lender = upstreams.open(name, shared, { mirrors: 'none', optional });
    const descriptor = await lender.resolve(tagOrDigest).catch(() => undefined);
    if (!descriptor) return undefined;
    if (repository === 'public') return { answer: 'none', descriptor };
    const anonymous = upstreams.open(name, [undefined], { mirrors: 'none' });
    const isPublic = await isPublicDespiteRateLimit(descriptor.digest, lender, anonymous);
    return isPublic ? { answer: 'found', descriptor } : undefined;
  }

  #found(name: RepositoryName, who: Identity, { digest }: Descriptor): void {
    this.#lastFound.set(formatRepository(name), digest);
    this.#witnesses.add(name, who, digest);
    void this.#deps.tasks.run((signal) => this.#deps.outages.succeeded(name, who, digest, signal));
  }

  #mirrorsFor(name: RepositoryName, who: Identity, standing: Standing): MirrorUse {
    const { roots, grants } = this.#deps.metadata.of(name);
    const wasRefused = this.lastAnswer(name, ANONYMOUS)?.answer === 'refused';
    return mirrorsForProbe(standing, kindOf(who), {
      hasImages: roots.size > 0,
      hasGrants: grants.size > 0,
      wasRefused,
    });
  }
}

/**
 * Whether follow-up requests are worth sending: the caller has access to lose, or could gain access to a stored image
 * that upstream has deleted.
 */
function isAnythingAtStake(who: Identity, standing: Standing, error: RegistryError): boolean {
  if (who === ANONYMOUS) return standing.repository === 'public' || standing.refusedForMs !== undefined;
  return standing.granted || (standing.content !== 'notStored' && error.reason !== 'LoginRefused');
}

/** Whether upstream turned the caller away from the whole repository. Some registries do that with a 404. */
export function isDenial({ answer, error }: ProbeResult): boolean {
  return answer === 'refused' || answer === 'refusedEverybody' || (answer === 'none' && error?.reason === 'NotFound');
}
