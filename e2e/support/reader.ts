import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { attempt, checkout, Daemon, type Outcome, run } from './program.ts';

/** The manual's examples of registries and images, which no test may reach. */
const REAL_NAME = /example\.com|\b(docker|ghcr|quay|registry\.k8s)\.io|(?<![\w/])(nginx|redis|alpine):/;

/** Make builds in the real checkout, and leaves its dependencies alone. */
const PREAMBLE = `make() { command make -C "${checkout}" -o install "$@"; }\n`;

/** Someone who types the manual's commands into a checkout, and changes only the names of its examples. */
export class Reader {
  readonly #options: { cwd: string; env: Record<string, string> };
  readonly #names: Record<string, string>;
  /** The earlier commands that later ones depend on, such as those that set a variable. */
  profile = '';

  constructor(cwd: string, names: Record<string, string>, env: Record<string, string>) {
    for (const name of ['bin', 'charts', 'plugins']) symlinkSync(join(checkout, name), join(cwd, name));
    this.#names = names;
    this.#options = { cwd, env: { DOCKER_CONFIG: cwd, HELM_DATA_HOME: join(cwd, 'helm'), ...env } };
  }

  /** Puts the test's own names in place of the manual's. */
  aimed(text: string): string {
    const names = Object.keys(this.#names).sort((a, b) => b.length - a.length);
    const aimed = text.replaceAll(new RegExp(names.map(RegExp.escape).join('|'), 'g'), (name) => this.#names[name]);
    if (REAL_NAME.test(aimed)) throw new Error(`this still names a real registry:\n${aimed}`);
    return aimed;
  }

  save(file: string, text: string): void {
    const path = join(this.#options.cwd, file);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, this.aimed(text));
  }

  /** Runs blocks of commands in one shell, and gives their stdout. Each command must succeed. */
  run(...blocks: string[]): Promise<string> {
    return run('bash', this.#arguments(blocks), this.#options);
  }

  attempt(...blocks: string[]): Promise<Outcome> {
    return attempt('bash', this.#arguments(blocks), this.#options);
  }

  /** Starts a command that runs until it is stopped. */
  start(command: string): Daemon {
    return new Daemon('bash', this.#arguments([`exec ${command}`]), this.#options);
  }

  #arguments(blocks: string[]): string[] {
    return ['-eo', 'pipefail', '-c', PREAMBLE + this.aimed([this.profile, ...blocks].join('\n'))];
  }
}
