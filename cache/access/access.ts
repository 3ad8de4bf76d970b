import { mapBounded } from '../../lib/base/concurrency.ts';
import type { LiveConfig } from '../../lib/config/live.ts';
import { BlockedError, CredentialError, failedWith, RegistryError } from '../../lib/oci/errors.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { Tasks } from '../../lib/process/tasks.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import type { Authorization } from './authorization.ts';
import { type Check, Checker, type CheckOptions } from './check.ts';
import { type Attempt, inOutage, nextStep, sourcesFor } from './decision.ts';
import { ANONYMOUS, type Identities, type Identity, kindOf } from './identity.ts';
import { OutageDetector } from './outage.ts';
import { isDenial, type ProbeResult, Prober } from './prober.ts';
import { AccessRecorder, type Standing } from './recorder.ts';
import type { AccessRequest } from './request.ts';
import { authorizeNamespace } from './salvaged.ts';
import { Throttle } from './throttle.ts';

interface Dependencies {
  readonly config: LiveConfig;
  readonly metadata: MetadataIndex;
  readonly upstreams: Upstreams;
  readonly identities: Identities;
  readonly tasks: Tasks;
}

/** Whether one identity could pull a stored image with upstream gone. */
export interface OutageAccess {
  readonly allowed: boolean;
  /** When the identity's grant expires. */
  readonly until?: number;
  /** The registry's message, if it has blocked the image. */
  readonly blocked?: string;
}

const PROBES_AT_ONCE = 4;

/** Authorizes requests. It tries each of a caller's identities in turn, and decision.ts says what comes of each. */
export class Access {
  readonly #deps: Dependencies & {
    readonly recorder: AccessRecorder;
    readonly prober: Prober;
    readonly checker: Checker;
  };
  readonly #throttle: Throttle;

  constructor(deps: Dependencies) {
    const { config, metadata, upstreams } = deps;
    const recorder = new AccessRecorder(metadata, config);
    const prober = new Prober({ ...deps, recorder, outages: new OutageDetector(config, upstreams, metadata) });
    this.#deps = { ...deps, recorder, prober, checker: new Checker({ ...deps, recorder, prober }) };
    this.#throttle = new Throttle(() => deps.config.current.cache.access.maxRefusalsPerSecond);
  }

  /** Authorizes a request, or throws the error to send when none of the client's identities is allowed. */
  async authorize(
    name: RepositoryName,
    credentials: readonly Identity[],
    request: AccessRequest,
    options: CheckOptions = {},
  ): Promise<Authorization> {
    const { upstreams, metadata } = this.#deps;
    upstreams.assertAllowed(name);
    await metadata.refresh(name);

    const checks: Check[] = [];
    for (const who of await this.#inOrder(name, credentials, request)) {
      const check = await this.#check(name, who, request, options);
      const step = nextStep(check.standing, attemptOf(check, request));
      const wasAnonymous = checks.some((each) => each.who === ANONYMOUS);
      if (step === 'serve') {
        if (!wasAnonymous) await this.#noticeIfPublic(name, check, options);
        return this.#authorization(name, check, credentials, request, options);
      }
      checks.push(check);
      if (step === 'giveUp' && wasAnonymous) break;
    }
    const allowed = checks.find(({ response }) => response === 'allow');
    if (allowed) return this.#authorization(name, allowed, credentials, request, options);
    throw this.#failure(name, checks);
  }

  /** Authorizes the holder of a namespace's salvage token. Beyond that namespace's images, it is an anonymous client. */
  authorizeNamespace(
    name: RepositoryName,
    namespace: string,
    request: AccessRequest,
    options: CheckOptions,
  ): Promise<Authorization> {
    return authorizeNamespace(this.#deps, { name, namespace, request }, () =>
      this.authorize(name, [], request, options),
    );
  }

  /**
   * Has upstream approve each credential whose grant is missing or ageing, so that its pods can pull in an outage. If
   * upstream is away, the credentials count as in use, which keeps their grants.
   */
  async preauthorize(name: RepositoryName, credentials: readonly Identity[], tagOrDigest: string): Promise<void> {
    const { checker, recorder, upstreams } = this.#deps;
    const request = { kind: 'manifest', tagOrDigest } as const;
    const standings = await Promise.all(credentials.map((who) => recorder.read(name, who, request)));
    const due = credentials.filter((_, index) => isDue(standings[index]));
    if (due.length === 0) return;
    // A credential proves nothing while an anonymous client is let in too.
    const anonymous = await checker.check(name, ANONYMOUS, request, { background: true });
    if (anonymous.standing.repository === 'public') return;
    await mapBounded(due, PROBES_AT_ONCE, (who) => {
      const offline = upstreams.breaker(name.registry).open;
      return checker.check(name, who, request, { background: true, offline });
    });
  }

  /** Says whether `who` could pull a stored image with upstream down. It sends no request. */
  async inOutage(name: RepositoryName, tagOrDigest: string, who: Identity | undefined): Promise<OutageAccess> {
    if (!who) return { allowed: false };
    const { recorder } = this.#deps;
    const standing = await recorder.read(name, who, { kind: 'manifest', tagOrDigest });
    const response = inOutage(standing, kindOf(who), recorder.settings);
    if (response === 'allow') return { allowed: standing.content !== 'notStored', until: standing.grantedUntil };
    return { allowed: false, blocked: response === 'block' ? standing.blockedBecause : undefined };
  }

  /** Whether upstream last turned an anonymous client away in a manner that a credential might overcome. */
  mayNeedCredential(name: RepositoryName): boolean {
    const last = this.#deps.prober.lastAnswer(name, ANONYMOUS);
    if (!last || last.descriptor) return false;
    if (last.error?.reason !== 'NotFound') return failedWith(last.error, 'LoginRefused', 'RateLimited');
    return isDenial(last) && this.#deps.upstreams.challenges(name.registry);
  }

  /**
   * Orders the identities to try: credentials that upstream has recently approved, then anonymous access, which may be
   * enough, then the other credentials.
   */
  async #inOrder(name: RepositoryName, credentials: readonly Identity[], request: AccessRequest): Promise<Identity[]> {
    const first = new Set<Identity>();
    for (const who of this.#deps.metadata.of(name).visibility === 'private' ? credentials : []) {
      if (this.#isKnown(name, who) && (await this.#deps.recorder.read(name, who, request)).granted) first.add(who);
    }
    return [...new Set([...first, ANONYMOUS, ...credentials])];
  }

  async #check(name: RepositoryName, who: Identity, request: AccessRequest, options: CheckOptions): Promise<Check> {
    const { checker, recorder } = this.#deps;
    const check = (): Promise<Check> => checker.check(name, who, request, options);
    if (who === ANONYMOUS || options.background || this.#isKnown(name, who)) return check();
    const outcome = await this.#throttle.attempt(formatRepository(name), who.key, {
      hasGrant: async () => (await recorder.read(name, who, request)).granted,
      run: check,
      isRight: ({ response, standing }) => response !== 'deny' || standing.granted,
    });
    if (!(outcome instanceof RegistryError)) return outcome;
    return {
      who,
      response: 'deny',
      standing: await recorder.read(name, ANONYMOUS, request),
      error: outcome,
      freshMs: 0,
    };
  }

  /**
   * Asks as an anonymous client too before a credential's new image is stored. A public image that was stored as private
   * would pass for proof that whoever pushed it owns the repository's other private images.
   */
  async #noticeIfPublic(name: RepositoryName, { who, probe }: Check, options: CheckOptions): Promise<void> {
    const digest = who === ANONYMOUS ? undefined : probe?.timely.descriptor?.digest;
    if (digest && !this.#deps.metadata.of(name).manifests.has(digest))
      await this.#deps.checker.check(name, ANONYMOUS, { kind: 'manifest', tagOrDigest: digest }, options);
  }

  /** Whether upstream has accepted a credential since the cache started, so that trying it again is not a guess. */
  #isKnown(name: RepositoryName, who: Identity): boolean {
    return (
      this.#throttle.hasPassed(formatRepository(name), who.key) || !!this.#deps.prober.lastAnswer(name, who)?.descriptor
    );
  }

  #authorization(
    name: RepositoryName,
    { who, standing, probe, freshMs }: Check,
    credentials: readonly Identity[],
    request: AccessRequest,
    { background }: CheckOptions,
  ): Authorization {
    const { upstreams, identities } = this.#deps;
    const confirmed = probe ? !!probe.timely.descriptor : request.kind !== 'blob' || request.listed;
    const { mirrors, lendsCredentials } = sourcesFor(standing, confirmed);
    const own = request.kind === 'blob' ? [who, ...credentials] : [who];
    const users = new Set(lendsCredentials ? [...identities.shared(name), ...credentials, ANONYMOUS] : own);
    const options = [...users].map(({ credential }) => credential);
    return {
      name,
      probe,
      freshMs,
      seesFrom: standing.seesFrom,
      get upstream() {
        return upstreams.open(name, options, { mirrors, optional: background });
      },
      get origin() {
        return upstreams.open(name, [who.credential], { mirrors: 'none', optional: background });
      },
    };
  }

  #failure(name: RepositoryName, checks: readonly Check[]): RegistryError {
    const repository = formatRepository(name);
    const blocked = checks.find(({ response }) => response === 'block');
    if (blocked)
      return new BlockedError(
        `the registry blocks this image: ${blocked.standing.blockedBecause ?? blocked.error?.message}`,
      );

    const ofCredentials = checks.filter(({ who }) => who !== ANONYMOUS);
    const errors = (ofCredentials.length > 0 ? ofCredentials : checks).map(({ error }) => error);
    const failure = errors.find((error) => error?.reason !== 'LoginRefused') ?? errors[0];
    if (!failure)
      return new RegistryError(
        'LoginRefused',
        `${repository} needs a credential that its registry accepts, or does not exist`,
      );
    const isGuarded = checks.some(
      ({ standing }) => standing.repository === 'private' || standing.content === 'private',
    );
    const isDefinite = ofCredentials.length > 0 && failedWith(failure, 'NotFound', 'RateLimited');
    if (failure.reason === 'LoginRefused' || isDefinite || !isGuarded) return failure;
    const message = `${repository} needs a credential that upstream has approved, and it cannot be asked now: ${failure.message}`;
    return new RegistryError('LoginRefused', message, { cause: failure });
  }
}

function attemptOf({ who, response, error, probe }: Check, { kind }: AccessRequest): Attempt {
  // An allowed blob has no newer content that another identity could get.
  const miss = response === 'allow' && !probe ? undefined : missOf(probe?.timely ?? { answer: 'none', error });
  return { kind: kindOf(who), response, miss, isList: kind === 'tags' || kind === 'referrers' };
}

function missOf(result: ProbeResult): Attempt['miss'] {
  const { error } = result;
  if (failedWith(error, 'LoginRefused', 'RateLimited')) return 'turnedAway';
  if (isDenial(result)) return 'notFound';
  return failedWith(error, 'Unreachable', 'TLSFailure') && !(error instanceof CredentialError)
    ? 'unreachable'
    : undefined;
}

function isDue(standing: Standing | undefined): boolean {
  return !!standing && standing.repository !== 'public' && (standing.renewable || standing.earlierOwners);
}
