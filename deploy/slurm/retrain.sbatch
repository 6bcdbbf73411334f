#!/bin/bash
#SBATCH --job-name=lss-retrain
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
# sbatch deploy/slurm/retrain.sbatch JOB.toml CERTIFICATES
#
# CERTIFICATES is a folder from make-certificates.sh. It, the data, the job's `scratch` (if it has one)
# and the folder that the job is submitted from must be visible on every node. A requeued job resumes
# from its checkpoint, and adds to its log.
set -euo pipefail
job=${1:?give the job file}
certs=${2:?give the folder of the certificates}

scheduler_file=$PWD/scheduler-$SLURM_JOB_ID.json
cluster=(
    --scheduler-file "$scheduler_file"
    --tls-ca-file "$certs/ca.pem" --tls-cert "$certs/cert.pem" --tls-key "$certs/key.pem"
)
server=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)

scheduler='' workers=''
stop() {
    # Workers leave with their scheduler. Ending srun first would kill them and mark the step cancelled.
    set +e
    kill "$scheduler"
    timeout 20 tail --pid "$workers" -f /dev/null
    kill "$workers"
    wait
    rm -f "$scheduler_file"
} 2>/dev/null
trap stop EXIT
rm -f "$scheduler_file"

# A node's name in SLURM need not be a host name.
address=$(sinfo --all --noheader --Node --nodes "$SLURMD_NODENAME" --format %o | sed -n 1p)
dask scheduler --host "$address" --port 0 "${server[@]}" "${cluster[@]}" &
scheduler=$!
srun --cpus-per-task "$SLURM_CPUS_PER_TASK" \
    dask worker --nthreads "$SLURM_CPUS_PER_TASK" --death-timeout 120 \
    --local-directory "${TMPDIR:-/tmp}" "${server[@]}" "${cluster[@]}" &
workers=$!

lss-dask retrain "$job" "${cluster[@]}" --wait-for-workers "$SLURM_NTASKS" \
    --connect-timeout 120 --worker-timeout 300 --log-format json
