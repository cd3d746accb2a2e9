"""How often a sweep calls a tie a tie: python benchmarks/ties.py [SWEEPS]

Each sweep has three short trainings that differ only by luck, since each has seeds of its own.
It exits with 1 unless nine sweeps in ten call all three a tie.
"""

import sys
import tempfile

import rayfree

JOB = {
    "simulate": {"events": 3000},
    "train": {"method": "ratios", "epochs": 1, "steps_per_epoch": 200, "batch_size": 512},
    "reconstruct": {"estimator": "mle", "goodness": False},
}


def is_tie(number: int) -> bool:
    seeds = [100 * number + 10 * trial for trial in range(3)]
    job = JOB | {"test": {"events": 200, "seed": number}, "sweep": {"over": {"seed": seeds}}}
    with tempfile.TemporaryDirectory() as folder:
        trials = rayfree.sweep(job, f"{folder}/out")
    print(f"sweep {number}: {', '.join(trials.standing)}", flush=True)
    return "worse" not in set(trials.standing)


if __name__ == "__main__":
    sweeps = int(sys.argv[1]) if sys.argv[1:] else 10
    ties = sum(map(is_tie, range(sweeps)))
    print(f"{ties} of {sweeps} sweeps are a tie.")
    sys.exit(ties < 0.9 * sweeps)
