"""The columns that give a line's losses."""

from __future__ import annotations

import numpy as np

from rayfree.inference.estimates import Columns
from rayfree.methods.rates.losses import SEGMENTS, Profiles

LOSSES = tuple(f"loss_{number:02d}" for number in range(SEGMENTS))
COLUMNS = ("deposited_energy", "loss_start", "loss_step", *LOSSES)


def loss_columns(profiles: Profiles, usual_loss: float) -> Columns:
    """Returns the columns of the losses, in GeV and m.

    `usual_loss` is that of a line of the typical brightness, in GeV/m.
    """
    losses = (usual_loss or np.nan) * profiles.brightness * profiles.step[:, None]
    values = (losses.sum(axis=1), profiles.start, profiles.step, *losses.T)
    return dict(zip(COLUMNS, values, strict=True))
