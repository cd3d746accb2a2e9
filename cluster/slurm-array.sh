#!/bin/bash
# Fits one shard of the files in each task of an array, with no Ray. With rayfree's venv active:
#   sbatch --array=0-99 cluster/slurm-array.sh @files.txt --model model --out fits
# To repeat only some tasks of that array, say how many it had:
#   SHARDS=100 sbatch --array=17,42 cluster/slurm-array.sh @files.txt --model model --out fits
#SBATCH --job-name=rayfree
#SBATCH --array=0-9
#SBATCH --cpus-per-task=1
#SBATCH --mem=1G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --output=rayfree-%A-%a.log
set -euo pipefail

if [[ -z ${SHARDS:-} ]] && ((SLURM_ARRAY_TASK_MIN > 1 ||
    SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1 != SLURM_ARRAY_TASK_COUNT)); then
    echo "error: this array has gaps, so set SHARDS to the whole number of shards." >&2
    exit 2
fi
exec rayfree reconstruct --shard "$SLURM_ARRAY_TASK_ID/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}" "$@"
