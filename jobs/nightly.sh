#!/bin/sh
# Retrain, try again after a failure at run time, and write a page about the current model.
#
#   nightly.sh JOB.toml REGISTRY REPORT.html [flags of lss-dask retrain]
#
# The exit code is that of lss-dask retrain, so cron or a monitor sees a refused model as 4.
set -u
[ $# -ge 3 ] || { echo "usage: $0 JOB.toml REGISTRY REPORT.html [flags]" >&2; exit 2; }
job=$1 registry=$2 report=$3
shift 3

for pause in 0 60 600; do
    sleep "$pause"
    lss-dask retrain "$job" --log-format json "$@"
    code=$?
    [ "$code" -eq 1 ] || break # a second try resumes from the checkpoint
done

[ "$code" -eq 0 ] || exit "$code"
exec lss-dask report "$registry" --out "$report" --log-format json
