/** Reads the manual, so that tests run what its pages say. */
import { readFileSync } from 'node:fs';

export const readPage = (page: string) => readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8');

/** As GitHub makes it. */
export const anchorOf = (heading: string) =>
  heading
    .toLowerCase()
    .replaceAll(/[^\w -]/g, '')
    .replaceAll(' ', '-');

/** A page's code blocks in one language. The section is `page#anchor`, or `page` above the first subheading. */
export function blocksIn(page: string, language = 'sh'): { section: string; text: string }[] {
  let section = page;
  const parts = readPage(page).matchAll(/^##+ ([^\n]*)|^( *)```(\w*)\n(.*?)\n *```$/gms);
  return [...parts].flatMap(([, heading, indent, kind, text]) => {
    if (heading) section = `${page}#${anchorOf(heading)}`;
    return kind === language ? [{ section, text: text.replaceAll(new RegExp(`^${indent}`, 'gm'), '') }] : [];
  });
}

export function blockOf(language: string, section: string, index = 0): string {
  const block = blocksIn(section.split('#')[0], language).filter((each) => each.section === section)[index];
  if (!block) throw new Error(`docs/${section} has no ${language} block ${index}`);
  return block.text;
}

/** One shell block of a section. Write both arguments as literals, because test/manual.test.ts looks for each call. */
export const commandsOf = (section: string, index = 0) => blockOf('sh', section, index);
