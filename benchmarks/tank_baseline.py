"""The learned fit of the tank against a classical one, and the coverage of its posteriors.

python benchmarks/tank_baseline.py SWEEP [--coverage EVENTS]

SWEEP is the folder of `rayfree sweep wbls`. Like the nets, the classical fit takes what it needs
from the training events: the density of time residuals, and the hit count per MeV at each place.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize

import rayfree
from rayfree.analysis.results import Results
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.engine.session import Session
from rayfree.engine.stages import Stages
from rayfree.engine.trial import by_content, changed
from rayfree.io.storage import locate
from rayfree.parameters.angles import travel_direction

LIGHT_SPEED = 0.2164  # m/ns: the group velocity of the tank's detected light
PROMPT_CUTS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.5)  # ns; the best on training events is used
SCALES = {"vertex": 100, "direction": 180 / np.pi, "energy": 100}


def true_vertices(events: Events) -> np.ndarray:
    return np.column_stack([events.truth[axis] for axis in "xyz"])


def angle_to_truth(direction: np.ndarray, events: Events) -> np.ndarray:
    true = travel_direction(events.truth["azimuth"], events.truth["zenith"])
    return np.arccos((direction * true).sum(axis=1).clip(-1, 1))


class ClassicalFit:
    def __init__(self, training: Events, pmts: np.ndarray, speed: float) -> None:
        self.pmts = pmts
        self.speed = speed
        vertex = true_vertices(training)
        self.bounds = [*zip(vertex.min(axis=0), vertex.max(axis=0), strict=True), (None, None)]
        counts, edges = np.histogram(
            self.residuals(training, vertex, training.truth["t"]), 700, (-10, 60)
        )
        self.knots = (edges[1:] + edges[:-1]) / 2
        self.cost = -np.log(gaussian_filter1d(counts * 1.0, 1.5) + 1)
        self.slope = np.gradient(self.cost, self.knots)
        self.response = np.linalg.lstsq(
            self.terms(vertex, training.truth["energy"]), training.n_hits
        )[0]
        some = training.take(np.flatnonzero(training.n_hits > 5)[:1000])
        fitted = self.vertices(some)
        self.cut = min(
            PROMPT_CUTS,
            key=lambda cut: np.median(angle_to_truth(self.directions(some, fitted, cut), some)),
        )

    def residuals(self, events: Events, vertex: np.ndarray, time: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(self.pmts[events.sensor] - vertex[events.owner], axis=1)
        return events.time - time[events.owner] - distance / self.speed

    @staticmethod
    def terms(vertex: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """The mean hit count is linear in these."""
        r2 = (vertex[:, :2] ** 2).sum(axis=1)
        z = vertex[:, 2]
        return np.column_stack(
            [np.ones(len(z)), *(1e3 * energy * term for term in (1, r2, z, z**2, z * r2, z**3))]
        )

    def vertices(self, events: Events) -> np.ndarray:
        """(events, 4): x, y, z and t of the most likely time residuals."""
        found = []
        for start, stop in zip(events.offsets[:-1], events.offsets[1:], strict=True):
            place = self.pmts[events.sensor[start:stop]]
            time = events.time[start:stop]

            def cost(
                guess: np.ndarray, place: np.ndarray = place, time: np.ndarray = time
            ) -> tuple[float, np.ndarray]:
                way = place - guess[:3]
                distance = np.linalg.norm(way, axis=1)
                residual = time - guess[3] - distance / self.speed
                slope = np.interp(residual, self.knots, self.slope, 0, 0)
                return np.interp(residual, self.knots, self.cost).sum(), np.append(
                    slope / distance / self.speed @ way, -slope.sum()
                )

            tries = []
            for guess in (np.zeros(3), 0.7 * place.mean(axis=0)):
                emitted = np.quantile(
                    time - np.linalg.norm(place - guess, axis=1) / self.speed, 0.25
                )
                tries.append(minimize(cost, [*guess, emitted], jac=True, bounds=self.bounds))
            found.append(min(tries, key=lambda fit: fit.fun).x)
        return np.array(found)

    def directions(self, events: Events, fitted: np.ndarray, cut: float) -> np.ndarray:
        """The mean direction of the prompt hits, less that of all PMTs: coverage is uneven."""
        way = self.pmts[None] - fitted[:, None, :3]
        distance = np.linalg.norm(way, axis=2, keepdims=True)
        expected = (way / distance**3).sum(axis=1) / (distance**-2).sum(axis=1)
        prompt = self.residuals(events, fitted[:, :3], fitted[:, 3]) < cut
        total = np.full((len(events), 3), 1e-12)
        np.add.at(
            total,
            events.owner[prompt],
            ((way / distance)[events.owner, events.sensor] - expected[events.owner])[prompt],
        )
        return total / np.linalg.norm(total, axis=1, keepdims=True)

    def errors(self, events: Events) -> dict[str, np.ndarray]:
        """Each event's, as in `Results.errors`."""
        fitted = self.vertices(events)
        per_gev = self.terms(fitted[:, :3], np.ones(len(events)))[:, 1:] @ self.response[1:]
        energy = np.maximum(events.n_hits - self.response[0], 0.5) / per_gev
        return {
            "vertex": np.linalg.norm(fitted[:, :3] - true_vertices(events), axis=1),
            "direction": angle_to_truth(self.directions(events, fitted, self.cut), events),
            "energy": abs(np.log(energy / events.truth["energy"])),
        }


def errors_at_true_vertex(classical: ClassicalFit, training: Events, events: Events) -> np.ndarray:
    """Each event's direction error in rad, given its true vertex and time: what the light holds,
    without any net.

    A hit counts by the ratio of two histograms of time residual and angle: to the true direction,
    and to another event's. The Poisson term is the mean of that ratio over the PMTs, by solid
    angle.
    """
    delays = np.r_[np.arange(-1, 2.1, 0.2), 3, 5]
    cosines = np.linspace(-1, 1, 21)[1:-1]

    def seen(sample: Events) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        way = classical.pmts[None] - true_vertices(sample)[:, None]
        distance = np.linalg.norm(way, axis=2, keepdims=True)
        delay = classical.residuals(sample, true_vertices(sample), sample.truth["t"])
        return way / distance, distance[..., 0] ** -2, np.digitize(delay, delays)

    towards, _, delay = seen(training)
    true = travel_direction(training.truth["azimuth"], training.truth["zenith"])
    counts = np.ones((2, len(delays) + 1, len(cosines) + 1))
    for count, direction in zip(counts, (true, np.roll(true, 1, axis=0)), strict=True):
        cosine = (towards[training.owner, training.sensor] * direction[training.owner]).sum(axis=1)
        np.add.at(count, (delay, np.digitize(cosine, cosines)), 1)
    score = np.log(counts[0] / counts[1])
    brightness = counts[0].sum(axis=0) / counts[1].sum(axis=0)

    grid = np.random.default_rng(0).normal(size=(400, 3))
    grid /= np.linalg.norm(grid, axis=1, keepdims=True)
    towards, solid_angle, delay = seen(events)
    best = []
    for index, (start, stop) in enumerate(
        zip(events.offsets[:-1], events.offsets[1:], strict=True)
    ):
        angle = np.digitize(towards[index] @ grid.T, cosines)
        total = score[delay[start:stop, None], angle[events.sensor[start:stop]]].sum(axis=0)
        best.append(
            np.argmax(total - (stop - start) * np.log(solid_angle[index] @ brightness[angle]))
        )
    return angle_to_truth(grid[best], events)


def compared(ours: np.ndarray, theirs: np.ndarray, scale: float) -> str:
    """Both medians, and their ratio with its bootstrap error; each draw takes the same events for
    both."""
    draws = np.random.default_rng(0).integers(len(ours), size=(500, len(ours)))
    error = np.std(np.median(ours[draws], axis=1) / np.median(theirs[draws], axis=1))
    a = np.median(ours)
    b = np.median(theirs)
    return f"{a * scale:.2f} / {b * scale:.2f} = {a / b:.3f} ± {error:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sweep", type=Path)
    parser.add_argument("--coverage", type=int, default=0, metavar="EVENTS")
    arguments = parser.parse_args()
    folder = locate(arguments.sweep)
    trials = pd.read_csv(arguments.sweep / "trials.csv")
    print("Median errors, learned / classical: vertex in cm, direction in degrees, energy in %.")
    with Session() as session:
        for trial in trials.itertuples():
            job = changed(
                load_job(folder / "best.yaml"), {"simulate.tank.concentration": trial.concentration}
            )
            stages = Stages(session, job, by_content(folder))
            training = stages.training_events()
            learned = Results.load(folder / trial.results)
            classical = ClassicalFit(training.head(30_000), training.detector.position, LIGHT_SPEED)
            events = stages.test_events(training).head(job.test.events)
            theirs = classical.errors(
                events.take(np.isin(events.event_id, learned.rows["event_id"]))
            )
            for name, ours in learned.errors().items():
                if name in SCALES:
                    print(
                        f"{trial.concentration}% {name}: "
                        f"{compared(ours, theirs[name], SCALES[name])}",
                        flush=True,
                    )
            known = np.degrees(
                np.median(errors_at_true_vertex(classical, training.head(60_000), events))
            )
            print(
                f"{trial.concentration}% direction at the true vertex, without a net: {known:.1f}",
                flush=True,
            )
            if arguments.coverage:
                session.start()  # one Ray for all
                model = stages.model_folder(training)
                out = folder / f"validation-{trial.trial}"
                verdict = rayfree.validate(model, training.path, out, limit=arguments.coverage)
                for name, held in verdict.coverage.items():
                    factor = rayfree.info(model)["widening"].get(name, 1)
                    print(
                        f"    {name}, widened by {factor:.2f}: holds {held['68%']:.1%} and "
                        f"{held['90%']:.1%}"
                    )
                print(f"    {verdict}", flush=True)


if __name__ == "__main__":
    main()
