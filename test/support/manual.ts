import { readFileSync } from 'node:fs';

/** The shell blocks under a heading of the recovery page, so that tests run what the page says. */
export function recoveryCommands(heading: string): string[] {
  const page = readFileSync(new URL('../../docs/recovery.md', import.meta.url), 'utf8');
  const section = page.split(/^#+ /m).find((text) => text.startsWith(`${heading}\n`));
  if (!section) throw new Error(`docs/recovery.md has no heading ${heading}`);
  return Array.from(section.matchAll(/^```sh\n(.*?)\n```$/gms), ([, block]) => block);
}
