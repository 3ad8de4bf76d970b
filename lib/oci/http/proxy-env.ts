import { BlockList, isIP } from 'node:net';

export type Environment = Readonly<Record<string, string | undefined>>;

/** A URL's host as sockets take it, without an IPv6 address's brackets. */
export function hostnameOf(url: URL): string {
  return url.hostname.replace(/^\[|\]$/g, '');
}

export function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 6 ? 'ipv6' : 'ipv4';
}

/** The proxy for a URL by HTTP_PROXY, HTTPS_PROXY and NO_PROXY, read as Go programs such as containerd read them. */
export function proxyFor(url: URL, env: Environment): string | undefined {
  const variable = (name: string): string => env[name.toUpperCase()] || env[name] || '';
  const proxy = variable(url.protocol === 'https:' ? 'https_proxy' : 'http_proxy');
  if (!proxy) return undefined;
  const exemptions = [
    'localhost',
    '127.0.0.0/8',
    '::1/128',
    ...variable('no_proxy')
      .toLowerCase()
      .split(/[\s,]+/),
  ];
  if (exemptions.some((exemption) => exemption !== '' && exempts(exemption, url))) return undefined;
  return proxy.includes('://') ? proxy : `http://${proxy}`;
}

function exempts(exemption: string, url: URL): boolean {
  const host = hostnameOf(url);
  if (exemption === '*' || exemption === host) return true;
  if (exemption.includes('/')) return inNetwork(exemption, host);

  const [, name = '', port] = /^(.*?)(?::(\d+))?$/.exec(exemption.replace(/^\*/, '')) ?? [];
  if (port && port !== (url.port || (url.protocol === 'https:' ? '443' : '80'))) return false;
  return name.startsWith('.') ? host.endsWith(name) : url.hostname === name || host.endsWith(`.${name}`);
}

function inNetwork(cidr: string, host: string): boolean {
  const [address = '', prefix] = cidr.split('/');
  try {
    const network = new BlockList();
    network.addSubnet(address, Number(prefix), familyOf(address));
    return network.check(host, familyOf(host));
  } catch {
    return false; // As in Go, an entry that cannot be read exempts nothing.
  }
}
