import type { Tool } from '../context.ts';
import { repeatable } from '../registry-options.ts';
import { runTool } from './cobra.ts';
import { refuse, regclientCommand } from './regclient.ts';
import { addCheckBaseCommand } from './regctl/check-base.ts';
import { addDeleteCommand } from './regctl/delete.ts';
import { addInspectCommands, addTagCommands } from './regctl/inspect.ts';
import { addModCommand } from './regctl/mod.ts';
import { addRegistryCommands } from './regctl/registry.ts';
import { addTransferCommands } from './regctl/transfer.ts';

export const regctl: Tool = (args, context) => {
  const root = regclientCommand('regctl', 'warn', context)
    .description('Copies, exports, imports, inspects, changes and deletes images.')
    .option('--host <settings>', 'such as reg=localhost:5000,tls=disabled,user=me,pass=secret (repeatable)', repeatable)
    .option('--user-agent <text>', 'what to call this client');
  const image = root.command('image').description('work with images');
  const tag = root.command('tag').description('work with tags');
  const registry = root.command('registry').description('keep settings and credentials for registries');
  addTransferCommands(image, context);
  addInspectCommands(image, context);
  addCheckBaseCommand(image, context);
  addDeleteCommand(image, context);
  addModCommand(image, context);
  addTagCommands(tag, context);
  addRegistryCommands(registry, context);
  refuse(root, 'artifact', 'blob', 'completion', 'config', 'digest', 'index', 'manifest', 'ref', 'repo');
  refuse(image, 'create', 'get-file');
  refuse(tag, 'delete', 'rm');
  refuse(registry, 'config', 'whoami');
  return runTool(root, args, context);
};
