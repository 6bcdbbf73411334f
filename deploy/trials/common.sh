# shellcheck shell=bash
# Sourced by each trial. Runs it again in a temporary folder and a private network, which has only
# loopback, and ends the programs that it started.
set -euo pipefail
if [ -z "${TRIAL_FOLDER:-}" ]; then
    TRIAL_FOLDER=$(mktemp -d)
    export TRIAL_FOLDER
    [ "$(id -u)" = 0 ] || as_root=--map-root-user
    exec unshare ${as_root:+"$as_root"} --net --uts bash "$0" "$@"
fi
# shellcheck disable=SC2034
deploy=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
cd "$TRIAL_FOLDER"
export TMPDIR=$PWD
started=()

finish() {
    local code=$? index
    [ "$code" = 0 ] || tail -n 15 ./*.log >&2 || true
    if declare -F before_stopping >/dev/null; then before_stopping || true; fi
    for ((index = ${#started[@]} - 1; index >= 0; index--)); do
        kill "${started[index]}" 2>/dev/null || true
        wait "${started[index]}" || true
    done
    rm -rf "$TRIAL_FOLDER"
    exit "$code"
}
trap finish EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# start COMMAND...: run a server until the trial ends.
start() {
    "$@" >"$1-${#started[@]}.log" 2>&1 &
    started+=($!)
}

# await WHAT COMMAND...: repeat the command until it succeeds.
await() {
    local deadline=$((SECONDS + 120)) pid
    until "${@:2}" >await.log 2>&1; do
        ((SECONDS < deadline)) || fail "gave up waiting for $1"
        for pid in "${started[@]}"; do kill -0 "$pid" || fail "a server has stopped"; done
        sleep 0.5
    done
}

# expect_servers N: that many ports are open, all on loopback.
expect_servers() {
    ss -ltnp
    [ "$(ss -ltnH | wc -l) $(ss -ltnH src 127.0.0.1 | wc -l)" = "$1 $1" ] ||
        fail "expected $1 servers, all on loopback"
}

ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo takes IPv4 to be off
hostname localhost
export no_proxy='*' NO_PROXY='*'
