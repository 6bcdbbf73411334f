#!/bin/bash
# Submit slurm/retrain.sbatch, as it is, to a SLURM whose two nodes are both this machine.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"

export SLURM_CONF=$PWD/slurm.conf
cat >slurm.conf <<CONF
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$PWD/munge.socket,cred_expire=10
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool-%n
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
# The nodes claim the size that the script asks for, whatever the machine has.
SlurmdParameters=config_overrides
NodeName=DEFAULT CPUs=8 RealMemory=32768
NodeName=node1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=6821
NodeName=node2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=6822
PartitionName=all Nodes=ALL Default=YES
CONF
mkdir state spool-node{1,2}
chmod 711 . # munged wants everyone to be able to reach its socket
(umask 077 && openssl rand -out munge.key 128)
start munged --foreground --socket="$PWD/munge.socket" --key-file="$PWD/munge.key" \
    --pid-file="$PWD/munged.pid" --seed-file="$PWD/munged.seed"
await munged test -S munge.socket
start slurmctld -D
start slurmd -D -N node1
start slurmd -D -N node2
is_idle() { [ "$(sinfo --noheader --format='%D %t')" = "2 idle" ]; }
await "the nodes" is_idle
before_stopping() { scancel --partition=all && (await "the jobs to end" is_idle); }

write_day() {
    python3 - "$1" <<'PYTHON'
import sys
from pathlib import Path

import numpy as np
import pandas as pd

day = int(sys.argv[1])
rng = np.random.default_rng(day)
rows = pd.DataFrame(rng.normal(size=(4000, 3)), columns=["a", "b", "c"])
rows["label"] = rng.logistic(size=4000) < 2 * rows["a"] - rows["b"]
Path(f"data/day={day}").mkdir(parents=True)
rows.to_parquet(f"data/day={day}/part.parquet")
PYTHON
}
submit() {
    sbatch --parsable --output=job-%j.log "${@:2}" "$deploy/slurm/retrain.sbatch" "$1" certs
}
shows() { [[ $(scontrol show job "$1") == *"$2"* ]]; }
has_ended() { [ -z "$(squeue --noheader --jobs="$1")" ]; }
expect() {
    await "job $1" has_ended "$1"
    shows "$1" "ExitCode=$2:0" || fail "job $1 did not exit with $2"
    grep -q "$3" "job-$1.log" || fail "job $1 did not log $3"
    [ ! -e "scheduler-$1.json" ] || fail "job $1 left its scheduler file"
}

"$deploy/make-certificates.sh" certs 2>certificates.log
cp "$deploy/../jobs/nightly.toml" .
write_day 1
job=$(submit nightly.toml)
await "the scheduler" test -s "scheduler-$job.json"
scontrol requeue "$job"
await "the requeue" shows "$job" JobState=PENDING
scontrol update JobId="$job" StartTime=now
expect "$job" 0 '"action": "promoted"'
[ "$(grep -c 'State start' "job-$job.log")" = 2 ] || fail "the log of the first try is lost"
grep -q "Start worker at: *tls://" "job-$job.log" || fail "the workers did not use TLS"

write_day 2
sed 's/auc = 0.6/auc = 0.999/' nightly.toml >strict.toml
job=$(submit strict.toml --nodes=1 --cpus-per-task=1 --mem=4G)
expect "$job" 4 '"action": "refused"'
if grep CANCELLED "job-$job.log"; then fail "the workers were killed"; fi
grep -q 'Memory: *[0-4]\.[0-9]* GiB' "job-$job.log" || fail "the worker exceeds the job's memory"

expect_servers 3 # SLURM's own
