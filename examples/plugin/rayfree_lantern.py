"""A reader, a simulator and a likelihood term for rayfree. Each class's fields are its settings."""

import json

import numpy as np
import pandas as pd

import rayfree


class JsonLines(rayfree.Reader):
    """A line for each event: {"event_id": 7, "sensors": [...], "times": [...]}, with any further
    numbers beside."""

    tick: float = 1.0  # of the files' clock, in ns

    def recognises(self, path):
        return path.suffix == ".jsonl"

    def read(self, reading):
        events = pd.DataFrame(
            json.loads(line) for line in reading.path.read_text().splitlines() if line.strip()
        )
        hits = events.explode(["sensors", "times"]).dropna(subset="times")
        hits = hits.assign(
            sensor_id=hits.sensors.astype(int), time=self.tick * hits.times.astype(float)
        )
        return reading.tables(
            hits[["event_id", "sensor_id", "time"]], events.drop(columns=["sensors", "times"])
        )


class Lantern(rayfree.Settings):
    """A flash in a clear medium."""

    photons: float = 20.0  # seen at 1 m, for each GeV
    jitter: float = 2.0  # ns

    def hits(self, request):
        true = request.parameters
        rng = request.rng
        vertex = np.column_stack([true["x"], true["y"], true["z"]])
        distance = np.linalg.norm(request.detector.position - vertex[:, None], axis=2)
        counts = rng.poisson(self.photons * true["energy"][:, None] / distance**2)
        event, sensor = (
            index.repeat(counts.ravel()) for index in np.indices(counts.shape).reshape(2, -1)
        )
        time = (
            true["t"][event]
            + distance[event, sensor] / 0.23
            + rng.normal(0, self.jitter, len(event))
        )
        return counts.sum(axis=1), sensor, time


class Camera(rayfree.Settings):
    """Another detector measures each event's depth, and its files carry that as `camera_z`."""

    width: float = 1.0  # m

    def nll(self, parameters, columns):
        return 0.5 * ((parameters["z"] - columns["camera_z"]) / self.width) ** 2
