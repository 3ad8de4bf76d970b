import Type from 'typebox';
import { Choice, List, Section, Text } from './fields.ts';

export const Proxy = Section('The proxy on each node. A change of its ports or `mode` needs a restart.', {
  port: Type.Integer({ minimum: 1, maximum: 65535, default: 7439, description: "Its port on the node's loopback." }),
  formerPorts: List(
    'Ports that it had before, and goes on serving for the pods that name them.',
    Type.Integer({ minimum: 1, maximum: 65535 }),
  ),
  mode: Choice(
    "How pulls reach it: by rewritten names, or through containerd's `hosts.toml` files.",
    ['rewrite', 'mirror'],
    'rewrite',
  ),
  lingerFor: Text(
    'duration',
    'In rewrite mode, how long a proxy with no successor waits for another pull before it stops: four times that at most.',
    '5s',
  ),
  mirrorRegistries: List(
    'In mirror mode, the exact hosts whose pulls go through Larder. Empty means all.',
    Type.String(),
  ),
});
