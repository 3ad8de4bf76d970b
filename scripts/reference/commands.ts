/** Generates the reference page of the commands from the definitions that `--help` prints. */
import { type Command, Help, type Option } from 'commander';
import { createProgram } from '../../cli/program.ts';
import { code, page, table } from './markdown.ts';

const INTRODUCTION = `# Commands

\`larder COMMAND --help\` often adds examples. \`kubectl larder\` is the same program, once it is [on your path](install.md#the-command-line).
Results go to stdout and logs to stderr. The exit code is 0 for success, 1 for a failure and 2 for bad usage, except under
\`larder as\`, which follows the tool that it replaces.`;

/** A flag that this many commands have alike is described once. */
const SHARED_BY = 3;

const help = new Help();

/** Help texts are plain, so their angle brackets would read as HTML. */
const prose = (text: string): string =>
  text.replaceAll('<', '&lt;').replace(/^[a-z](?![\w-]*')/, (first) => first.toUpperCase());

const rowOf = (option: Option): string[] => [code(option.flags), prose(help.optionDescription(option))];
const keyOf = (option: Option): string => rowOf(option).join();
const flagsOf = (command: Command): Option[] => command.options.filter(({ hidden }) => !hidden);
const leavesOf = (command: Command): Command[] =>
  command.commands.length > 0 ? command.commands.flatMap(leavesOf) : [command];

function sectionOf(command: Command, shared: ReadonlyMap<string, Option>): (string | undefined)[] {
  const [name, operands] = help.commandUsage(command).split(' [options]');
  const common = flagsOf(command).filter((option) => shared.has(keyOf(option)));
  const rows = [
    ...command.registeredArguments
      .filter((argument) => help.argumentDescription(argument))
      .map((argument) => [code(argument.name()), help.argumentDescription(argument)]),
    ...flagsOf(command)
      .filter((option) => !common.includes(option))
      .map(rowOf),
  ];
  const also = common.map(({ long = '' }) => code(long)).join(', ');
  return [
    `## ${code(name ?? '')}`,
    `${operands ? `${code(name + operands)}: ` : ''}${prose(command.description())}.`,
    rows.length > 0 ? table(['Argument', 'Meaning'], rows) : undefined,
    also && `[Shared flags](#shared-flags): ${also}.`,
  ];
}

export function commandsReference(): Record<string, string> {
  const { stdin, stdout, stderr, env } = process;
  const commands = leavesOf(createProgram('larder', { stdin, stdout, stderr, env, signal: AbortSignal.abort() }));
  const alike = [...Map.groupBy(commands.flatMap(flagsOf), keyOf)];
  const shared = new Map(
    alike.flatMap(([key, [first, ...rest]]) => (first && rest.length + 1 >= SHARED_BY ? [[key, first]] : [])),
  );
  return {
    'docs/commands.md': page(
      'cli',
      INTRODUCTION,
      ...commands.flatMap((command) => sectionOf(command, shared)),
      '## Shared flags',
      table(['Flag', 'Meaning'], Array.from(shared.values(), rowOf)),
    ),
  };
}
