export const code = (text: string): string => `\`${text}\``;

export function table(heads: readonly string[], rows: readonly (readonly string[])[]): string {
  const line = (cells: readonly string[]): string =>
    `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  return [line(heads), `${'|---'.repeat(heads.length)}|`, ...rows.map(line)].join('\n');
}

/** Joins a generated page's blocks, below a note that says where to make changes. */
export function page(source: string, ...blocks: (string | undefined)[]): string {
  return `${[`<!-- Generated from ${source} by \`make generate\`. -->`, ...blocks.filter(Boolean)].join('\n\n')}\n`;
}
