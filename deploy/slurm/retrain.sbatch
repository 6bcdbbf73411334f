#!/bin/bash
#SBATCH --job-name=lss-retrain
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=02:00:00
#SBATCH --requeue
#
# sbatch deploy/slurm/retrain.sbatch JOB.toml CERTIFICATES
#
# CERTIFICATES is a folder from make-certificates.sh. It, the data and the folder that the job is
# submitted from must be visible on every node. A requeued job resumes from its checkpoint.
set -euo pipefail
job=${1:?give the job file}
certs=${2:?give the folder of the certificates}

scheduler_file=$PWD/scheduler-$SLURM_JOB_ID.json
cluster=(
    --scheduler-file "$scheduler_file"
    --tls-ca-file "$certs/ca.pem" --tls-cert "$certs/cert.pem" --tls-key "$certs/key.pem"
)
server=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)

started=()
trap 'kill "${started[@]}" 2>/dev/null || true; wait; rm -f "$scheduler_file"' EXIT
rm -f "$scheduler_file"

dask scheduler --host "$SLURMD_NODENAME" --port 0 "${server[@]}" "${cluster[@]}" &
started+=($!)
srun --cpus-per-task "$SLURM_CPUS_PER_TASK" \
    dask worker --nthreads "$SLURM_CPUS_PER_TASK" --death-timeout 120 \
    --local-directory "${TMPDIR:-/tmp}" "${server[@]}" "${cluster[@]}" &
started+=($!)

lss-dask retrain "$job" "${cluster[@]}" --wait-for-workers "$SLURM_NTASKS" \
    --connect-timeout 120 --worker-timeout 300 --log-format json
