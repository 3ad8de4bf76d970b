import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { at } from '../../../lib/rewrite/finder.ts';

export interface Vulnerability {
  readonly id: string;
  readonly cvss: number;
  /** grype's own measure. trivy has none. */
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
/** What makes each scanner print JSON, for a command that is its bare name. */
const JSON_ARGUMENTS = new Map([
  ['grype', ['--by-cve', '-o', 'json']],
  ['trivy', ['image', '--format', 'json']],
]);

/** Each gives undefined for a report that is not of its format, which must not pass for a clean one. */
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
  if (!Array.isArray(at(report, ['matches']))) return undefined;
  return membersOf(report, 'matches').map((match) => {
    const found = at(match, ['vulnerability']);
    return {
      id: textOf(found, 'id'),
      cvss: highest(membersOf(found, 'cvss').map((cvss) => at(cvss, ['metrics', 'baseScore']))),
      risk: Number(at(found, ['risk'])) || 0,
      description: textOf(found, 'description'),
    };
  });
}

function fromTrivy(report: unknown): Vulnerability[] | undefined {
  if (!at(report, ['Results']) && !at(report, ['SchemaVersion'])) return undefined;
  return membersOf(report, 'Results')
    .flatMap((result) => membersOf(result, 'Vulnerabilities'))
    .map((found) => ({
      id: textOf(found, 'VulnerabilityID'),
      cvss: highest(
        membersOf(found, 'CVSS').map(
          (cvss) => at(cvss, ['V3Score']) || at(cvss, ['V40Score']) || at(cvss, ['V2Score']),
        ),
      ),
      risk: 0,
      description: textOf(found, 'Title'),
    }));
}

function highest(scores: readonly unknown[]): number {
  return scores.length === 0 ? UNSCORED : Math.max(...scores.map((score) => Number(score) || 0));
}

function membersOf(parent: unknown, key: string): unknown[] {
  return Object.values(at(parent, [key]) ?? {});
}

function textOf(parent: unknown, key: string): string {
  const value = at(parent, [key]);
  return typeof value === 'string' ? value : '';
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
