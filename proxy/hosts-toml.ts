/**
 * The text of containerd's `hosts.toml` files. Larder's entry is one block between two comments, so that removing it
 * gives the original bytes back. Strings here hold one byte in each character, whatever the file's encoding.
 */
import { posix } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { parse, stringify, type TomlTable, type TomlValue } from 'smol-toml';

const BEGIN = '# BEGIN larder: this block is removed when Larder is';
const END = '# END larder';
const CREATED_FILE = '# larder made this file';
const EXISTING_DIRECTORY = '# the directory was here before';
const BLOCK = new RegExp(`\\n?${BEGIN}\\n[^]*?${END}\\n`);
const PROXY_HOST = { capabilities: ['pull', 'resolve'] };
/** What containerd assumes for a host that names no capabilities. */
const ALL_CAPABILITIES = ['pull', 'resolve', 'push'];

/** Throws when the text is not TOML. The error leaves the text out, as a file may hold a credential. */
export function parseHosts(text: string): TomlTable {
  try {
    // The clone has ordinary prototypes, so that it compares equal to a literal.
    return structuredClone(parse(Buffer.from(text, 'latin1').toString()));
  } catch (error) {
    throw new Error(`it is not valid TOML, at line ${(error as { line?: number }).line}`);
  }
}

/**
 * Adds the proxy to one of the node's own files, as the first host that containerd tries. Each possible position is
 * tried until the result parses to the same settings and that one host more. Throws when no position does.
 */
export function withMirror(text: string, port: number): string {
  const original = text.replace(BLOCK, '');
  const settings = parseHosts(original);
  const url = proxyUrl(port);
  if (url in hostsOf(settings)) return original;

  const expected = { ...settings, host: { [url]: PROXY_HOST, ...hostsOf(settings) } };
  const block = `\n${BEGIN}\n${proxyTable(port)}\n${END}\n`;
  const tableStarts = [...original.matchAll(/(?<=^|\n)[ \t]*\[/g)].map(({ index }) => index);
  for (const at of [...tableStarts, original.length]) {
    const candidate = original.slice(0, at) + block + original.slice(at);
    if (parsesTo(candidate, expected)) return candidate;
  }
  throw new Error('its hosts are not written as [host."URL"] tables, so the proxy cannot be put first');
}

/** A file that is Larder's alone: the proxy, followed by `settings`. Throws when the result would not parse to that. */
export function createHosts(settings: TomlTable, port: number, inExistingDirectory: boolean): string {
  const { host: _hosts, ...serverSettings } = settings;
  const url = proxyUrl(port);
  // containerd takes the hosts from their table headers, and a table with no key of its own would be written without one.
  const others = Object.entries(hostsOf(settings))
    .filter(([name]) => name !== url)
    .map(([name, entry]): [string, TomlTable] => [name, { capabilities: ALL_CAPABILITIES, ...tableOf(entry) }]);
  const lines = [
    BEGIN,
    CREATED_FILE,
    inExistingDirectory ? EXISTING_DIRECTORY : '',
    stringify(serverSettings).trim(),
    proxyTable(port),
    ...others.map(([name, entry]) => stringify({ host: { [name]: entry } }).trim()),
    END,
  ];
  const text = Buffer.from(`\n${lines.filter(Boolean).join('\n')}\n`).toString('latin1');
  if (parsesTo(text, { ...serverSettings, host: { [url]: PROXY_HOST, ...Object.fromEntries(others) } })) return text;
  throw new Error('the settings that apply to this registry cannot be copied');
}

/** The file as it was, or undefined if there was none. What others have changed meanwhile stays. */
export function withoutMirror(text: string | undefined): string | undefined {
  const rest = text?.replace(BLOCK, '');
  return text?.includes(CREATED_FILE) && rest === '' ? undefined : rest;
}

/** Whether Larder created both this file and its directory. */
export function createdWithDirectory(text: string | undefined): boolean {
  return text !== undefined && withoutMirror(text) === undefined && !text.includes(EXISTING_DIRECTORY);
}

/** The same settings for a file in another directory. containerd resolves `ca` and `client` against a file's own. */
export function relocate(settings: TomlTable, from: string): TomlTable {
  const resolve = (value: TomlValue): TomlValue => {
    if (Array.isArray(value)) return value.map(resolve);
    return typeof value === 'string' && value !== '' && !posix.isAbsolute(value) ? posix.join(from, value) : value;
  };
  const withPaths = (table: TomlTable): TomlTable =>
    Object.fromEntries(
      Object.entries(table).map(([key, value]) => [key, key === 'ca' || key === 'client' ? resolve(value) : value]),
    );
  const hosts = Object.entries(hostsOf(settings)).map(([name, entry]): [string, TomlTable] => [
    name,
    withPaths(tableOf(entry)),
  ]);
  return { ...withPaths(settings), host: Object.fromEntries(hosts) };
}

/** The settings of a directory that has no `hosts.toml`: containerd then uses its certificates as Docker does. */
export function certificateSettings(files: readonly string[]): TomlTable {
  const ca = files.filter((file) => file.endsWith('.crt'));
  const client = files
    .filter((file) => file.endsWith('.cert'))
    .map((cert) => [cert, files.find((file) => file === cert.replace(/cert$/, 'key')) ?? '']);
  return { ...(ca.length > 0 && { ca }), ...(client.length > 0 && { client }) };
}

function proxyUrl(port: number): string {
  return `http://localhost:${port}`;
}

function proxyTable(port: number): string {
  return `[host."${proxyUrl(port)}"]\n  capabilities = ["pull", "resolve"]`;
}

function tableOf(value: TomlValue | undefined): TomlTable {
  return typeof value === 'object' && !Array.isArray(value) && !(value instanceof Date) ? (value as TomlTable) : {};
}

function hostsOf(settings: TomlTable): TomlTable {
  return tableOf(settings.host);
}

/** The order of the hosts counts too, as containerd tries them in that order. */
function parsesTo(text: string, expected: TomlTable): boolean {
  try {
    const found = parseHosts(text);
    const order = (settings: TomlTable): string[] => Object.keys(hostsOf(settings));
    return isDeepStrictEqual(found, expected) && isDeepStrictEqual(order(found), order(expected));
  } catch {
    return false;
  }
}
