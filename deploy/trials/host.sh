#!/bin/bash
# Give a new mount namespace the folders of a separate machine, and keep the namespace alive.
#
#   unshare --mount host.sh FOLDER_TO_HIDE FOLDER_OF_CODE...
set -euo pipefail
[ "$(readlink /proc/$$/ns/mnt)" != "$(readlink /proc/$PPID/ns/mnt)" ] ||
    { echo "this script changes mounts, so run it under unshare --mount" >&2 && exit 2; }
hidden=$1
cd /

# The code may lie in a folder that is about to be covered, so it is opened first.
declare -A handles
for folder in "${@:2}"; do
    exec {handle}<"$folder"
    handles[$folder]=$handle
done

# What the hosts still have in common is read-only, so no file can pass between them.
mounts=$(findmnt --raw --noheadings --options rw --output TARGET)
while read -r target; do
    printf -v target %b "$target"
    case $target in
    /proc | /proc/* | /sys | /sys/* | /dev | /dev/*) ;;
    *) mount --options remount,bind,ro "$target" ;;
    esac
done <<<"$mounts"

for folder in /tmp /var/tmp /dev/shm; do mount --types tmpfs private "$folder"; done
for folder in "${@:2}"; do
    [ ! -e "$folder" ] || continue
    mkdir -p "$folder"
    mount --no-canonicalize --bind "/proc/$$/fd/${handles[$folder]}" "$folder"
done
[ ! -e "$hidden" ] || mount --types tmpfs --read-only hidden "$hidden"
exec sleep infinity
