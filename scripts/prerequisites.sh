# shellcheck shell=bash
# Installs what is missing, for the scripts that source this file from the root of the checkout.

target=${CARGO_TARGET_DIR:-$PWD/target}
# shellcheck disable=SC2034 # Some of those scripts use it.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/farmem

fail() {
  printf '%s: %s\n  fix: %s\n' "${0##*/}" "$1" "$2" >&2
  exit 1
}

as_root() {
  if ((EUID == 0)); then
    "$@"
  else
    command -v sudo >/dev/null ||
      fail 'this needs root, and sudo is not installed' "install sudo, or run $0 as root"
    sudo "$@"
  fi
}

# The entries of a list file, one a line, without comments.
listed() {
  sed 's/#.*//; s/[[:space:]]*$//; /^$/d' "$1"
}

need_packages() {
  if ! command -v apt-get >/dev/null; then
    echo "${0##*/}: no apt-get here; assuming the equivalents of: $*" >&2
    return
  fi
  local package missing=()
  for package; do
    [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  echo "${0##*/}: installing ${missing[*]}" >&2
  as_root apt-get -qq update
  as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 \
    install --no-install-recommends "${missing[@]}" >&2
}

# Installs into an environment under target/, and puts that on PATH.
need_pip() {
  [[ -x $target/venv/bin/pip ]] || {
    need_packages python3 python3-venv
    python3 -m venv --system-site-packages "$target/venv"
  }
  export PATH=$target/venv/bin:$PATH
  python3 -m pip install --quiet --disable-pip-version-check "$@"
}

need_compilers() {
  command -v cargo >/dev/null || PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
  command -v cargo >/dev/null ||
    fail 'cargo is not installed' "install Rust with rustup, then run $0 again"
  # jemalloc is built from source.
  { command -v cc && command -v make; } >/dev/null || need_packages build-essential
}

# Runs a command that builds another copy of farmem with Cargo's dev profile, as cheaply as can be.
# All such builds share their dependencies, and take jemalloc from the main build if there is one.
trial_build() {
  local trials=$target/trials jemalloc
  mkdir -p "$trials"
  (
    flock 9
    if [[ ! -f $trials/libjemalloc_pic.a ]]; then
      for jemalloc in "$target"/release/build/tikv-jemalloc-sys-*/out/lib/libjemalloc_pic.a; do
        [[ ! -f $jemalloc ]] || cp "$jemalloc" "$trials"
      done
    fi
    [[ ! -f $trials/libjemalloc_pic.a ]] || export JEMALLOC_OVERRIDE=$trials/libjemalloc_pic.a
    # Cargo tells copies of a crate apart only by the times of their files.
    rm -rf "$trials"/debug/.fingerprint/farmem*
    CARGO_TARGET_DIR=$trials CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_DEBUG=false \
      CARGO_PROFILE_DEV_DEBUG_ASSERTIONS=false CARGO_PROFILE_DEV_OVERFLOW_CHECKS=false "$@" 9>&-
  ) 9>"$trials/lock"
}
