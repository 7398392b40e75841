# Sourced by the scripts beside it, which set $root. Each step does nothing when there is nothing to do, and
# prints to standard error only.

PATH="$root/.node/node_modules/.bin:$PATH"

fail() {
  echo "bbfs: $*" >&2
  exit 1
}

have() { command -v "$1" >/dev/null; }

# Takes COMMAND:PACKAGE pairs, and prints the packages whose commands are missing.
packages_for() {
  local pair
  for pair in "$@"; do have "${pair%:*}" || echo "${pair#*:}"; done
}

missing_to_run() {
  have fusermount || have fusermount3 || echo fuse3
  # It brings libfuse.so.2 along, whether this release calls that libfuse2 or libfuse2t64.
  pkg-config --exists fuse 2>/dev/null || echo libfuse-dev
  packages_for pkg-config:pkg-config patch:patch cc:build-essential node:nodejs npm:npm
}

missing_to_test() {
  PATH="$PATH:/usr/sbin:/sbin" packages_for rsync:rsync git:git sqlite3:sqlite3 ip:iproute2 \
    inotifywait:inotify-tools getfattr:attr vim:vim python3:python3 nft:nftables zsh:zsh chromium:chromium \
    fio:fio
}

install_system_packages() {
  [ $# -gt 0 ] || return 0
  have apt-get || fail "These packages, as Debian names them, are missing: $*. Install them and try again."
  local sudo=() answer=n
  if [ "$(id -u)" != 0 ]; then
    local command="sudo apt-get update && sudo apt-get install -y --no-install-recommends $*"
    if [ -t 0 ] && have sudo; then
      read -r -p "bbfs needs system packages. Run \`$command\`? [y/N] " answer
    fi
    [[ $answer == [yY]* ]] || fail "System packages are missing. Run this, then try again:"$'\n'"  $command"
    sudo=(sudo)
  fi
  # One unreachable source fails the update, though the others may have all that is needed.
  "${sudo[@]}" apt-get update || true
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@" ||
    fail "Could not install $*. See the messages above."
}

# Debian 12 and Ubuntu 24.04 ship Node 18. A newer one from npm goes in .node/, for this checkout alone.
ensure_node() {
  # Of all that bbfs uses, this came last: in Node 20.15 and 22.2.
  node -e 'process.exit(require("zlib").crc32 ? 1 : 0)' || return 0
  echo "Node $(node --version) is too old; installing Node 20 in $root/.node" >&2
  npm install --prefix "$root/.node" --no-save --no-audit --no-fund --ignore-scripts \
    "node-linux-$(node -p process.arch)@20" || fail 'Could not fetch Node 20. Install Node 20.15 or later.'
  hash -r
}

# True if the stamp, which is the first argument, is missing or older than anything in the others.
outdated() {
  [ ! -e "$1" ] || [ -n "$(find "${@:2}" -newer "$1" -print -quit)" ]
}

build() {
  if outdated node_modules/.package-lock.json package-lock.json; then
    npm ci --include=dev --ignore-scripts --no-audit --no-fund || fail 'Could not install the npm packages.'
  fi
  if outdated dist/.built lib native-notes scripts tsconfig.json node_modules/.package-lock.json; then
    node scripts/compile.js || exit
    node scripts/build-native.js >/dev/null || exit
    touch dist/.built
  fi
}

# Takes the system packages that are missing.
set_up() {
  install_system_packages "$@"
  ensure_node
  (cd "$root" && build) || exit
} >&2
