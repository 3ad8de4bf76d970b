import { BUILTINS } from './builtins.ts';
import { parse } from './parse.ts';
import { run } from './run.ts';
import type { TemplateFunctions, TemplateValue } from './value.ts';

export { TemplateError } from './value.ts';

export interface Template {
  render(data?: TemplateValue): string;
}

/**
 * Reads the subset of Go's text/template that docs/templates.md describes, and refuses the rest. A template reaches
 * nothing but its data, Go's built-in functions and `functions`. Reading and rendering throw only `TemplateError`.
 */
export function parseTemplate(text: string, functions: TemplateFunctions = {}): Template {
  if (!text.includes('{{')) return { render: () => text };
  const known = new Map(Object.entries({ ...BUILTINS, ...functions }));
  const nodes = parse(text, new Set(['and', 'or', ...known.keys()]));
  return { render: (data) => run(nodes, known, data) };
}

/** Returns a template that renders exactly `text`, even if that contains `{{`. */
export function quoteTemplate(text: string): string {
  return text.replace(/\{{2,}|\{$/g, (braces) => `{{"${braces}"}}`);
}
