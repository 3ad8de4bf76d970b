import { Command, CommanderError } from 'commander';
import { explainFailure } from '../../mirror/failure.ts';
import { type Context, ReportedFailure } from '../context.ts';
import { parseGoFlags } from './go-flags.ts';

/** The root command of a Go tool that has POSIX flags. Its subcommands inherit how it prints and exits. */
export function toolCommand(name: string, { stdout, stderr }: Context): Command {
  return new Command(name)
    .exitOverride()
    .configureOutput({ writeOut: (text) => stdout.write(text), writeErr: (text) => stderr.write(text) });
}

/** Runs the command and returns its exit code: 0, or `failureCode` for both bad usage and failure. */
export async function runTool(
  command: Command,
  args: readonly string[],
  { stderr }: Context,
  failureCode = 1,
): Promise<number> {
  try {
    await command.parseAsync(withoutGoForms(command, args), { from: 'user' });
    return 0;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : failureCode;
    if (!(error instanceof ReportedFailure)) stderr.write(`error: ${explainFailure(error)}\n`);
    return failureCode;
  }
}

/**
 * Rewrites `--switch=false` and `-s=value`, which Go's flag libraries accept, for commander. The last mention of a
 * switch counts.
 */
function withoutGoForms(root: Command, args: readonly string[]): string[] {
  const family = (command: Command): Command[] => [command, ...command.commands.flatMap(family)];
  const options = family(root).flatMap((command) => command.options);
  return args.reduce<string[]>((earlier, arg) => {
    const [, name = '', value = ''] = /^(-[^-=]|--[^=]+)=(.*)$/s.exec(arg) ?? [];
    const option = options.find(({ short, long }) => name === short || name === long);
    if (!option) return [...earlier, arg];
    if (option.required || option.optional) return [...earlier, name, value];
    const key = name.replace(/^--?/, '');
    const on = parseGoFlags([arg], { [key]: { type: 'switch', help: '' } })?.[key];
    return on ? [...earlier, name] : earlier.filter((each) => each !== option.short && each !== option.long);
  }, []);
}
