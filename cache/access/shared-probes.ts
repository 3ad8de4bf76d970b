import { LRUCache } from 'lru-cache';
import { within } from '../../lib/base/deadline.ts';
import type { Breaker } from '../../lib/upstream/breaker.ts';

/**
 * How long a request waits for upstream. `briefly` is for one that the record answers just as well, `patiently` for
 * one that would otherwise get an image that may be stale, and `fully` for one that only upstream can answer.
 */
export type Wait = 'briefly' | 'patiently' | 'fully';

export interface Probe<Outcome> {
  /** On the `performance.now()` clock, like the other times here. */
  readonly sentAt: number;
  /** It never rejects. */
  readonly outcome: Promise<Outcome>;
  /** Resolves when the outcome is there, or is overdue. The next probe may be sent then. */
  readonly turn: Promise<unknown>;
  hasTurn: boolean;
  settled?: { readonly outcome: Outcome; readonly at: number };
}

export interface ProbeRequest<Outcome> {
  readonly wait: Wait;
  readonly breaker: Breaker;
  /** When a request that waits patiently stops waiting. */
  readonly staleAt: number;
  /** How long a probe has before it is overdue. */
  readonly patienceMs: number;
  /** Whether the outcome of a probe that was sent before the request came will do. */
  readonly isFresh: (outcome: Outcome, at: number) => boolean;
  readonly mayStart: () => boolean;
  readonly send: () => Promise<Outcome>;
  /** Is called when the registry has answered no request at all while a probe became overdue. */
  readonly onSilence: () => void;
}

/**
 * Sends one probe at a time for each key, and shares it among the requests that came before it was sent. So a rollout of
 * many pods costs upstream few requests, and none of the pods gets an answer that is older than its own request.
 */
export class SharedProbes<Outcome> {
  readonly #probes = new LRUCache<string, Probe<Outcome>>({ max: 20_000 });

  /** Gives the probe for a request once its wait is over. There is none if none may be sent. */
  async get(key: string, request: ProbeRequest<Outcome>): Promise<Probe<Outcome> | undefined> {
    const arrived = performance.now();
    let probe = this.#probes.get(key);
    if (probe?.hasTurn) {
      await waitFor(probe, probe.turn, request);
      if (!probe.settled && request.wait === 'briefly') return probe;
    }
    if (probe?.settled && request.isFresh(probe.settled.outcome, probe.settled.at)) return probe;
    probe = this.#probes.get(key);
    if (!probe || probe.sentAt <= arrived) probe = request.mayStart() ? this.#start(key, request) : undefined;
    if (probe) await waitFor(probe, request.wait === 'fully' ? probe.outcome : probe.turn, request);
    return probe;
  }

  #start(key: string, { breaker, patienceMs, send, onSilence }: ProbeRequest<Outcome>): Probe<Outcome> {
    const { checkedAt } = breaker;
    const sentAt = performance.now();
    const outcome = send().then((value) => {
      probe.settled = { outcome: value, at: performance.now() };
      probe.hasTurn = false;
      return value;
    });
    const turn = within(breaker.patienceMs(patienceMs), outcome, undefined).then(() => {
      probe.hasTurn = false;
      if (!probe.settled && breaker.checkedAt === checkedAt) onSilence();
    });
    const probe: Probe<Outcome> = { sentAt, outcome, turn, hasTurn: true };
    this.#probes.set(key, probe);
    return probe;
  }
}

async function waitFor<Outcome>(
  probe: Probe<Outcome>,
  end: Promise<unknown>,
  { wait, breaker, staleAt }: ProbeRequest<Outcome>,
): Promise<void> {
  const leftMs = (wait === 'briefly' ? probe.sentAt + breaker.hedgeDelayMs : staleAt) - performance.now();
  if (wait === 'fully') await end;
  else if (leftMs > 0) await within(leftMs, end, undefined);
}
