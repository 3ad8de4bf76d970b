#!/bin/sh
# Starts Larder on the Node that was installed with it, since the machine's own may be too old.
root=$(dirname "$(dirname "$(readlink -f "$0")")")
node=
for candidate in "$root/node_modules/node/bin/node" "$root/../node/bin/node"; do
  if [ -x "$candidate" ]; then node=$candidate && break; fi
done
if [ -z "$node" ]; then
  node=node
  case $(node --version 2>/dev/null) in
    v2[4-9].* | v[3-9][0-9].*) ;;
    *) echo "larder: Node 24 is needed: install Larder again, and let npm run the script of the package node" >&2 && exit 1 ;;
  esac
fi
LARDER_CALLED_AS=$0 exec "$node" "$root/dist/larder.js" "$@"
