import { setTimeout } from 'node:timers/promises';
import { compileSteps, type Task } from './compile.ts';
import { Copier } from './copier.ts';
import { Creds } from './creds.ts';
import { Hosts } from './hosts.ts';
import { JobFinder } from './jobs.ts';
import type { Defaults, SyncFile } from './model.ts';
import { Pass, type PassOptions } from './pass.ts';
import type { Report } from './report.ts';
import type { Surroundings } from './surroundings.ts';
import { Templates } from './templates.ts';

/** A timer takes at most 32 bits of milliseconds, and fires at once on more. */
async function sleep(ms: number, signal: AbortSignal): Promise<void> {
  for (let left = ms; left > 0; left -= 2 ** 30) await setTimeout(Math.min(left, 2 ** 30), undefined, { signal });
}

/** Runs a sync file, once or many times. Making one checks the whole file, and throws at its first fault. */
export class Engine implements Disposable {
  readonly tasks: readonly Task[];
  readonly defaults: Defaults;
  readonly hosts: Hosts;
  readonly sleep: typeof sleep;
  readonly #finder: JobFinder;
  readonly #copier: Copier;

  constructor(file: SyncFile, surroundings: Surroundings, warn: (message: string) => void) {
    const templates = new Templates(surroundings.env ?? 'confined');
    this.defaults = file.defaults ?? {};
    this.hosts = new Hosts(Creds.read(file.creds ?? [], templates, warn), this.defaults, surroundings);
    this.tasks = compileSteps(file, templates, warn);
    this.sleep = surroundings.sleep ?? sleep;
    this.#finder = new JobFinder(this.hosts);
    this.#copier = new Copier(this.hosts, this.defaults.parallel ?? 0, this.sleep);
  }

  /** Never rejects: failures are in the report. */
  run(options: PassOptions, tasks = this.tasks): Promise<Report> {
    return new Pass(this.#finder, this.#copier, this.defaults, options).run(tasks);
  }

  [Symbol.dispose](): void {
    this.hosts.close();
  }
}
