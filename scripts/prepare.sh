#!/bin/sh
# Builds Larder when npm packs it or installs it from a directory or a git URL. The machine's Node may be too old for that.
set -eu
[ "${npm_command:-}" != ci ] || exit 0

# For a git URL, npm first runs a second npm in its clone, to install what a build needs. Under --global that one takes
# the flag too: it sets the package's new directory aside, and puts a link to the clone there, which is soon deleted.
if [ -n "${_PACOTE_NO_PREPARE_:-}" ]; then
  target=${npm_config_global_prefix:-}/lib/node_modules/larder
  if [ -L "$target" ] && [ "$(cd "$target" && pwd -P)" = "$(pwd -P)" ]; then
    rm "$target"
    for aside in "${target%/*}"/.larder-*; do
      if [ -d "$aside" ] && [ ! -e "$target" ]; then mv "$aside" "$target"; fi
    done
  fi
  exit 0 # The first npm runs this script again.
fi

if [ ! -x node_modules/.bin/esbuild ]; then
  npm ci --global=false --location=project --prefix="$PWD" --include=dev --no-dry-run --loglevel=error >&2
fi
node_modules/.bin/node scripts/build.ts
