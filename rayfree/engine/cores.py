"""How many cores this process may use, on a machine that others use too."""

import os

import joblib

# Slurm sets the first, and HTCondor the second.
SCHEDULERS_VARIABLES = ("SLURM_CPUS_PER_TASK", "PYTHON_CPU_COUNT")


def cores() -> int:
    """Returns the least that the scheduler, the CPU affinity and the control group allow."""
    given = (os.environ.get(name, "").strip() for name in SCHEDULERS_VARIABLES)
    return min([joblib.cpu_count(), *(int(text) for text in given if text.isdigit() and int(text))])
