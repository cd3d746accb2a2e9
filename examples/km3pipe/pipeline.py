"""rayfree as a module of a km3pipe pipeline, which is built on the package thepipe.

python pipeline.py MODEL EVENTS
"""

import sys

from thepipe import Blob, Module, Pipeline

import rayfree


class HitsPump(Module):
    """Stands in for your experiment's own source of events."""

    def configure(self):
        hits = rayfree.open_events(self.require("events")).hits()
        self.events = iter(hits.groupby("event_id"))

    def process(self, blob):
        _, hits = next(self.events)
        return Blob({"Hits": hits, "BadSensors": []})


class Rayfree(Module):
    """Adds each event's fit to the blob, as a dict."""

    def configure(self):
        self.model = rayfree.load_model(self.require("model"))
        self.estimator = self.get("estimator", default="mle")

    def process(self, blob):
        hits = blob["Hits"]
        blob["Rayfree"] = self.model.fit_event(
            hits.sensor_id,
            hits.time,
            hits.charge,
            sensors_off=blob["BadSensors"],
            estimator=self.estimator,
        )
        return blob


def show(blob):
    fit = blob["Rayfree"]
    print(f"fit: {fit['status']} {fit['energy']:.3f} GeV")
    return blob


if __name__ == "__main__":
    pipeline = Pipeline()
    pipeline.attach(HitsPump, events=sys.argv[2])
    pipeline.attach(Rayfree, model=sys.argv[1])
    pipeline.attach(show)
    pipeline.drain()
