#!/bin/bash
# With rayfree's venv active, from a folder that all nodes see:
#   sbatch cluster/slurm.sh run sphere --out /shared/sphere
# The same line, submitted again, goes on where the time limit struck.
#SBATCH --job-name=rayfree
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
# All of each node's memory: --exclusive alone gives only the partition's default.
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --requeue
# symmetric-run ends by stopping every Ray on its nodes, so they must be ours alone.
#SBATCH --exclusive
set -euo pipefail

scratch=$(mktemp -d "$PWD/.rayfree-slurm.XXXXXX")
trap 'rm -rf "$scratch"' EXIT

# A home with this file keeps Ray's head from asking cloud metadata addresses who hosts it.
echo '{}' > "$scratch/ray_bootstrap_config.yaml"
find "$HOME" -mindepth 1 -maxdepth 1 -name '.*' ! -name '.rayfree-slurm.*' -exec ln -s {} "$scratch" \;

head=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled:
export RAY_SYMMETRIC_RUN_CLUSTER_WAIT_TIMEOUT=600

# symmetric-run exits with 0 even if Ray never started, so the command leaves its own code in a file.
# From Slurm 22.05, srun may not inherit the job's CPUs per task.
# shellcheck disable=SC2016
HOME=$scratch srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" \
    --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    ray symmetric-run --address "$head:6379" --min-nodes "$SLURM_JOB_NUM_NODES" --num-cpus "$SLURM_CPUS_PER_TASK" -- \
    bash -c 'RAY_ADDRESS=auto rayfree "$@"; echo $? > "$0"' "$scratch/exit-code" "$@" || true

if [[ ! -s $scratch/exit-code ]]; then
    echo "error: the command never ended. See above for why Ray did not start, or was stopped." >&2
    exit 1
fi
exit "$(< "$scratch/exit-code")"
