import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { valueAt } from '../../../lib/rewrite/finder.ts';

export interface Vulnerability {
  readonly id: string;
  readonly cvss: number;
  /** grype's risk score. It is 0 for trivy, which has none. */
  readonly risk: number;
  readonly description: string;
}

export interface Scanner {
  readonly command: string;
  readonly format: string;
  readonly timeoutMs: number;
  readonly env: NodeJS.ProcessEnv;
  readonly signal: AbortSignal;
}

/** The score that reimage gives a vulnerability that has none. */
const UNSCORED = 5;
/** The arguments that make each scanner print JSON. They are used when the command has no arguments of its own. */
const JSON_ARGUMENTS = new Map([
  ['grype', ['--by-cve', '-o', 'json']],
  ['trivy', ['image', '--format', 'json']],
]);

/** A parser for each format. It returns undefined for a report in another format, which must not count as clean. */
export const REPORT_FORMATS = new Map<string, (report: unknown) => Vulnerability[] | undefined>([
  ['grype-json', fromGrype],
  ['trivy-json', fromTrivy],
]);

/** Runs the scanner, without a shell, with the image as its last argument. */
export async function scan(image: string, scanner: Scanner): Promise<Vulnerability[]> {
  const { command, format, timeoutMs, env, signal } = scanner;
  const [program = '', ...given] = command.trim().split(/\s+/);
  const args = [...(given.length > 0 ? given : (JSON_ARGUMENTS.get(program) ?? [])), image];
  const options = { env, signal, timeout: timeoutMs, killSignal: 'SIGKILL', maxBuffer: 256 * 1024 * 1024 } as const;
  const { stdout } = await promisify(execFile)(program, args, options).catch((cause: Error) => {
    throw new Error(`the scanner ${program} ${explain(cause)}`, { cause });
  });
  const found = REPORT_FORMATS.get(format)?.(parseJson(stdout));
  if (!found) throw new Error(`the scanner ${program} did not print ${format}`);
  return found;
}

function explain(error: Error & { code?: unknown; killed?: boolean; stderr?: string }): string {
  if (error.code === 'ENOENT') return 'is not installed';
  if (error.killed) return 'ran past -vulncheck-timeout';
  return `failed: ${error.stderr?.trim().slice(-500) || error.message}`;
}

function fromGrype(report: unknown): Vulnerability[] | undefined {
  if (!Array.isArray(valueAt(report, ['matches']))) return undefined;
  return membersOf(report, 'matches').map((match) => {
    const found = valueAt(match, ['vulnerability']);
    return {
      id: stringOf(found, 'id'),
      cvss: highest(membersOf(found, 'cvss').map((cvss) => valueAt(cvss, ['metrics', 'baseScore']))),
      risk: Number(valueAt(found, ['risk'])) || 0,
      description: stringOf(found, 'description'),
    };
  });
}

function fromTrivy(report: unknown): Vulnerability[] | undefined {
  if (!valueAt(report, ['Results']) && !valueAt(report, ['SchemaVersion'])) return undefined;
  return membersOf(report, 'Results')
    .flatMap((result) => membersOf(result, 'Vulnerabilities'))
    .map((found) => ({
      id: stringOf(found, 'VulnerabilityID'),
      cvss: highest(
        membersOf(found, 'CVSS').map(
          (cvss) => valueAt(cvss, ['V3Score']) || valueAt(cvss, ['V40Score']) || valueAt(cvss, ['V2Score']),
        ),
      ),
      risk: 0,
      description: stringOf(found, 'Title'),
    }));
}

function highest(scores: readonly unknown[]): number {
  return scores.length === 0 ? UNSCORED : Math.max(...scores.map((score) => Number(score) || 0));
}

function membersOf(parent: unknown, key: string): unknown[] {
  return Object.values(valueAt(parent, [key]) ?? {});
}

function stringOf(parent: unknown, key: string): string {
  const value = valueAt(parent, [key]);
  return typeof value === 'string' ? value : '';
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
