# Sourced by the test scripts.

# Installs those of the named Debian packages that are missing.
need_packages() {
    local missing=() package
    for package in "$@"; do
        dpkg-query --show --showformat '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -eq 0 ] && return
    command -v apt-get >/dev/null || { echo "These tests need Debian's packages: ${missing[*]}" >&2; return 1; }
    with_apt_lock apt-get -qq update
    with_apt_lock apt-get -qq install --no-install-recommends "${missing[@]}" >/dev/null
}

# Runs a command of apt as root. The two queues of ci/test take turns, since apt fails if it is already running.
with_apt_lock() {
    as_root flock /var/lib/apt env DEBIAN_FRONTEND=noninteractive "$@"
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}
