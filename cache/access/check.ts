import type { LiveConfig } from '../../lib/config/live.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import { isDigest } from '../../lib/oci/digest.ts';
import { asRegistryError, RegistryError } from '../../lib/oci/errors.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import type { SeenProbe } from './authorization.ts';
import { type Decision, decide, inOutage, isOpenForGood, mayAskForContent } from './decision.ts';
import { ANONYMOUS, type Identity, kindOf } from './identity.ts';
import type { ProbeResult, Prober } from './prober.ts';
import type { AccessRecorder, Standing } from './recorder.ts';
import type { AccessRequest } from './request.ts';
import { SharedProbes, type Wait } from './shared-probes.ts';

/** The decision for one identity. */
export interface Check {
  readonly who: Identity;
  readonly response: Decision['response'];
  /** What is recorded now that the decision has been. */
  readonly standing: Standing;
  readonly error?: RegistryError;
  /** The probe of the requested manifest, if the request is for a manifest and one was sent. */
  readonly probe?: SeenProbe;
  readonly freshMs: number;
}

export interface CheckOptions {
  /** Set when the operator is asking. No pod is waiting then, so the registry's Retry-After is honoured. */
  readonly background?: boolean;
  /** Asks upstream even if its last answer is still fresh. */
  readonly refresh?: boolean;
  /** The caller only wants to know whether a pull would work, and not where a tag points now. */
  readonly dryRun?: boolean;
  /** Upstream is known to be away, and is not asked. */
  readonly offline?: boolean;
}

interface Dependencies {
  readonly config: LiveConfig;
  readonly upstreams: Upstreams;
  readonly recorder: AccessRecorder;
  readonly prober: Prober;
}

/** One identity's request, and what was recorded about it when it came. */
interface Case {
  readonly name: RepositoryName;
  readonly who: Identity;
  readonly request: AccessRequest;
  readonly standing: Standing;
}

/** A probe's result, and the decision that was made of it for all the requests that share the probe. */
interface Outcome {
  readonly result: ProbeResult;
  readonly check: Check;
}

const NOT_ASKED: ProbeResult = { answer: 'none' };

/** Checks one identity's request in four steps: it reads the record, probes upstream if need be, decides, and records. */
export class Checker {
  readonly #deps: Dependencies;
  readonly #probes = new SharedProbes<Outcome>();

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  async check(name: RepositoryName, who: Identity, request: AccessRequest, options: CheckOptions): Promise<Check> {
    const asked = await this.#read({ name, who, request });
    const isAllowed = this.#inOutage(asked) === 'allow';
    if (options.offline) return this.#decide(asked, NOT_ASKED);
    if (request.kind === 'manifest' && (!request.listed || !isAllowed))
      return this.#checkManifest(asked, request.tagOrDigest, options);
    if (isAllowed && this.#freshMs(asked) > 0) return this.#decide(asked, NOT_ASKED);

    // Only the response to a manifest request grants or revokes access, so a blob or a list is checked by probing one
    // of the repository's manifests.
    const target = this.#deps.prober.target(name);
    const probed =
      target &&
      (await this.#checkManifest(
        await this.#read({ name, who, request: { kind: 'manifest', tagOrDigest: target } }),
        target,
        options,
        isAllowed,
      ));
    const now = await this.#read(asked);
    const mayAsk = request.kind !== 'manifest' && mayAskForContent(now.standing, kindOf(who), !!target);
    const asks = mayAsk && this.#inOutage(now) !== 'allow';
    return this.#decide(now, asks ? await this.#askForContent(now) : { answer: 'none', error: probed?.error });
  }

  async #checkManifest(
    asked: Case,
    tagOrDigest: string,
    options: CheckOptions,
    hasAlternative = false,
  ): Promise<Check> {
    const { config, upstreams, prober } = this.#deps;
    const { name, who, standing } = asked;
    const { background = false, refresh = false } = options;
    const { freshFor, staleAfter, access } = config.current.cache;
    const breaker = upstreams.breaker(name.registry);
    const storeCanAnswer = hasAlternative || (this.#inOutage(asked) === 'allow' && standing.content !== 'notStored');
    const freshMs = refresh ? 0 : parseDuration(isDigest(tagOrDigest) ? access.recheckAfter : freshFor);
    const wait = this.#waitFor(asked, storeCanAnswer, !isDigest(tagOrDigest), options);
    const patienceMs = parseDuration(staleAfter);
    const arrived = performance.now();
    const staleAt = arrived + patienceMs;

    const probe = await this.#probes.get(`${formatRepository(name)} ${tagOrDigest} ${who.key}`, {
      wait,
      breaker,
      patienceMs,
      staleAt,
      isFresh: ({ result, check }, at) =>
        !!result.descriptor && performance.now() < at + freshMs && this.#stillHolds(name, check.standing),
      // A pull by tag always asks, as it would without Larder, since the registry may have come back a moment ago.
      mayStart: () => refresh || !storeCanAnswer || (wait === 'patiently' && !background) || breaker.allowsTrial(),
      send: async () => {
        const sentAt = performance.now();
        const result = await prober.probe(name, who, tagOrDigest, standing, background || storeCanAnswer);
        breaker.took(name.registry, performance.now() - sentAt);
        return { result, check: await this.#decide(await this.#read(asked, result.ownerSince), result) };
      },
      onSilence: () => breaker.tooSlow(name.registry),
    });
    if (!probe) return this.#decide(asked, NOT_ASKED);

    const { settled } = probe;
    const timely = settled?.outcome.result ?? {
      answer: 'none',
      error: new RegistryError('Unreachable', `${name.registry} did not answer in time`),
    };
    const seen = {
      timely,
      staleAt,
      result: probe.outcome.then(({ result }) => result),
      freshUntil: settled && timely.descriptor ? settled.at + freshMs : 0,
    };
    if (settled && settled.at >= arrived) return { ...settled.outcome.check, probe: seen };
    // An earlier answer has been recorded already, and must not undo what has been recorded since.
    return { ...(await this.#decide(await this.#read(asked), timely, !settled)), probe: seen };
  }

  #waitFor(asked: Case, storeCanAnswer: boolean, isTag: boolean, { refresh, dryRun }: CheckOptions): Wait {
    if (refresh) return 'fully';
    if (storeCanAnswer) return isTag && !dryRun ? 'patiently' : 'briefly';
    // containerd sends its credential only after a 401, which must not wait for a registry that is down.
    const { repository, content } = asked.standing;
    const needsCredential = asked.who === ANONYMOUS && (repository === 'private' || content === 'private');
    return needsCredential || this.#inOutage(asked) === 'block' ? 'briefly' : 'fully';
  }

  /** An answer is outdated once the repository has turned private or public. */
  #stillHolds(name: RepositoryName, { repository }: Standing): boolean {
    return (repository === 'private') === this.#deps.recorder.isPrivate(name);
  }

  /** A list needs no request here, since it is itself fetched as the caller. */
  async #askForContent({ name, who, request }: Case): Promise<ProbeResult> {
    try {
      const origin = this.#deps.upstreams.open(name, [who.credential], { mirrors: 'none' });
      if (request.kind === 'blob') await origin.blobSize(request.digest);
      return { answer: 'givesContent' };
    } catch (error) {
      return { answer: 'none', error: asRegistryError(error) };
    }
  }

  async #read({ name, who, request }: Omit<Case, 'standing'>, ownerSince?: number): Promise<Case> {
    return { name, who, request, standing: await this.#deps.recorder.read(name, who, request, ownerSince) };
  }

  async #decide(asked: Case, result: ProbeResult, records = true): Promise<Check> {
    const { recorder, prober } = this.#deps;
    const { name, who, request } = asked;
    const { answer, error } = result;
    const { response, updates } = decide(asked.standing, prober.callerOf(name, who, error), answer, recorder.settings);
    const changed =
      records && (await recorder.write(name, who, updates, { ...result, request, standing: asked.standing }));
    const now = changed ? await this.#read(asked) : asked;
    return {
      who,
      response,
      standing: now.standing,
      error,
      freshMs: answer === 'givesContent' ? 0 : this.#freshMs(now),
    };
  }

  #inOutage({ who, standing }: Case): Decision['response'] {
    return inOutage(standing, kindOf(who), this.#deps.recorder.settings);
  }

  #freshMs({ name, who, standing }: Case): number {
    const { config, recorder, prober } = this.#deps;
    if (who === ANONYMOUS && isOpenForGood(standing, recorder.settings)) return Number.POSITIVE_INFINITY;
    const answeredAt = prober.lastAnswer(name, who)?.at ?? Number.NEGATIVE_INFINITY;
    return Math.max(0, answeredAt + parseDuration(config.current.cache.access.recheckAfter) - performance.now());
  }
}
