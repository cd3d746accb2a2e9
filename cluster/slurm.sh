#!/bin/bash
# With rayfree's venv active, from a folder that all nodes see:
#   sbatch cluster/slurm.sh run sphere --out /shared/sphere
# To train on GPUs, ask Slurm for them, and give each a worker:
#   sbatch --gpus-per-node=2 cluster/slurm.sh run sphere --out /shared/sphere --set train.workers=8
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

# Ray's head asks cloud metadata addresses who hosts it, unless its home has this file. So the head
# alone gets this stand-in, with links to your hidden files. srun and the command keep your HOME.
echo '{}' > "$scratch/ray_bootstrap_config.yaml"
find "$HOME" -mindepth 1 -maxdepth 1 -name '.*' ! -name '.rayfree-slurm.*' -exec ln -s {} "$scratch" \;

# On the node itself, its name may stand for 127.0.1.1, which no other node can reach.
PATH=$PATH:/usr/sbin:/sbin
name=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
head=$(getent ahostsv4 "$name" | awk '$1 !~ /^127\./ && !n++ {print $1}' || true)
head=${head:-$(ip -o -4 address show scope global | awk -F '[ /]+' 'NR == 1 {print $4}')}
if [[ -z $head ]]; then
    echo "error: $name has no address that other nodes could reach." >&2
    exit 1
fi

RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled:
export RAY_SYMMETRIC_RUN_CLUSTER_WAIT_TIMEOUT=600 RAY_worker_niceness=0

# shellcheck disable=SC2317,SC2329  # srun calls it
on_each_node() {
    local head=$1 scratch=$2 rays_home=$HOME own interface
    shift 2
    # Training workers must talk over the network that reaches the head.
    own=$(ip -o route get "$head" | sed 's/.* src \([^ ]*\).*/\1/')
    interface=$(ip -o address show to "$own" | awk 'NR == 1 {print $2}')
    export GLOO_SOCKET_IFNAME=${GLOO_SOCKET_IFNAME:-$interface}
    export NCCL_SOCKET_IFNAME=${NCCL_SOCKET_IFNAME:-$interface}
    [[ $own == "$head" ]] && rays_home=$scratch
    # symmetric-run exits with 0 even if Ray never started, so the command leaves its code in a file.
    # shellcheck disable=SC2016
    env HOME="$rays_home" ray symmetric-run --address "$head:6379" \
        --min-nodes "$SLURM_JOB_NUM_NODES" --num-cpus "$SLURM_CPUS_PER_TASK" -- \
        env HOME="$HOME" RAY_ADDRESS=auto bash -c 'rayfree "$@"; echo $? > "$0"' "$scratch/exit-code" "$@"
}

# From Slurm 22.05, srun may not inherit the job's CPUs per task.
srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    bash -c "$(declare -f on_each_node); on_each_node \"\$@\"" bash "$head" "$scratch" "$@" || true

if [[ ! -s $scratch/exit-code ]]; then
    echo "error: the command never ended. See above for why Ray did not start, or was stopped." >&2
    exit 1
fi
exit "$(< "$scratch/exit-code")"
