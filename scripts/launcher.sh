#!/bin/sh
# Starts Larder on the Node that was installed with it, since the machine's own may be too old.
root=$(dirname "$(dirname "$(readlink -f "$0")")")
node=node
for candidate in "$root/node_modules/node/bin/node" "$root/../node/bin/node"; do
  if [ -x "$candidate" ]; then node=$candidate && break; fi
done
LARDER_CALLED_AS=$0 exec "$node" "$root/dist/larder.js" "$@"
