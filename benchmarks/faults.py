"""Whether faults of the sensors move the fits, and whether `validate` names them.

python benchmarks/faults.py MODEL EVENTS

EVENTS is a store with truth, whose hits get each fault in turn. Errors are the posterior's medians,
as multiples of those without a fault. `validate` does not get the truth.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import rayfree
from rayfree.analysis.results import Results
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model

AFTERPULSE_SHARE = 0.06
AFTERPULSE_DELAYS = (600.0, 2000.0)  # ns; each is spread by a tenth
HOT_HITS = 10  # in each event, on the sensor that is lit most often
NOISE_FACTOR = 3


class Faults:
    """Each method gives the hits that one fault adds."""

    def __init__(self, hits: pd.DataFrame, model: Model) -> None:
        self.hits = hits
        self.model = model
        self.event_ids = hits.event_id.unique()
        self.window = hits.time.quantile([0.001, 0.999]).to_numpy()
        self.rng = np.random.default_rng(0)

    def none(self) -> pd.DataFrame:
        return self.hits[:0]

    def afterpulses(self) -> pd.DataFrame:
        causes = self.hits[self.rng.random(len(self.hits)) < AFTERPULSE_SHARE]
        delay = self.rng.choice(AFTERPULSE_DELAYS, len(causes))
        delay *= self.rng.normal(1, 0.1, len(causes))
        added = self._pulses(causes.event_id, causes.sensor_id, causes.time + delay)
        return added[added.time < self.window[1]]

    def hot_sensor(self) -> pd.DataFrame:
        event_id = np.repeat(self.event_ids, HOT_HITS)
        time = self.rng.uniform(*self.window, len(event_id))
        return self._pulses(event_id, self.hits.sensor_id.mode()[0], time)

    def more_noise(self) -> pd.DataFrame:
        noise = learned_likelihood(self.model).sensors.noise  # hits a window, of each sensor
        counts = self.rng.poisson((NOISE_FACTOR - 1) * noise.sum(), len(self.event_ids))
        event_id = np.repeat(self.event_ids, counts)
        share = noise.astype(float) / noise.sum(dtype=float)
        sensor_id = self.rng.choice(self.model.detector.ids, len(event_id), p=share)
        return self._pulses(event_id, sensor_id, self.rng.uniform(*self.window, len(event_id)))

    def _pulses(self, event_id, sensor_id, time) -> pd.DataFrame:
        """With the charges of single photons. A lone pulse may also be many that merged."""
        lone = self.hits.drop_duplicates(["event_id", "sensor_id"], keep=False).charge
        charge = self.rng.choice(lone[lone < 2 * lone.median()], len(event_id))
        columns = {"event_id": event_id, "sensor_id": sensor_id, "time": time, "charge": charge}
        return pd.DataFrame(columns)


def main(model: str, store: str) -> None:
    events = rayfree.open_events(store)
    faults = Faults(events.hits(), Model.load(model))
    sound = {}
    for fault in (faults.none, faults.afterpulses, faults.hot_sensor, faults.more_noise):
        hits = pd.concat([faults.hits, fault()]).sort_values(["event_id", "time"])
        with tempfile.TemporaryDirectory() as scratch:
            fits = rayfree.reconstruct(
                hits, model, Path(scratch, "fits"), estimator="posterior", truth=events.truth()
            )
            errors = Results.load(fits).errors()
            verdict = rayfree.validate(model, hits, Path(scratch, "check"))
        medians = {name: np.nanmedian(values) for name, values in errors.items()}
        sound = sound or medians
        ratios = ", ".join(f"{name} {value / sound[name]:.2f}" for name, value in medians.items())
        print(f"{fault.__name__}: {ratios}\n  {verdict}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
