"""`--option particle=muon` takes the muon's own truth from each format that has one."""

import numpy as np
import pandas as pd
import pytest
from helpers import everything, simulated

import rayfree
from rayfree.config.loading import load_job
from rayfree.data.store import EventStore
from rayfree.parameters.angles import travel_direction
from rayfree.readers.reading import estimated_passing_time
from rayfree.readers.truth import leading_muons

MUON = {"particle": "muon"}


def truths(file, tmp_path, **options):
    """Of the interaction, and of the muon."""
    stores = (
        rayfree.import_(file, tmp_path / name, options=own, **options)
        for name, own in {"primary": {}, "muon": MUON}.items()
    )
    return [pd.DataFrame(everything(EventStore(store)).truth) for store in stores]


def cosines(one, other):
    return (
        travel_direction(one.azimuth, one.zenith) * travel_direction(other.azimuth, other.zenith)
    ).sum(axis=1)


def test_the_most_energetic_muon_leads():
    particles = {"energy": np.array([9.0, 2, 5, 7])}
    muons = leading_muons(np.array([0, 0, 0, 1]), np.array([14, 13, -13, 11]), particles, 3)
    np.testing.assert_array_equal(muons["energy"], [5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("file", "geometry"),
    [
        ("prometheus/22980001_photons.parquet", "prometheus/arca.geo"),
        ("graphnet/sqlite/prometheus-events.db", None),
        (
            "km3net/mcv6.0.gsg_muon_highE-CC_50-500GeV.km3sim.jterbr00008357.jorcarec.aanet.905.root",
            "km3net/D_ORCA006_t.A02181836.p.A02181837.r.A02182001.detx",
        ),
    ],
)
def test_a_neutrino_s_muon_has_its_track_s_energy_and_its_own_direction(
    shared, tmp_path, file, geometry
):
    samples = shared / "samples"
    primary, muon = truths(samples / file, tmp_path, geometry=geometry and samples / geometry)
    has_muon = muon.energy.notna()
    assert has_muon.sum() >= 3 and "inelasticity" not in muon
    primary = primary[has_muon]
    muon = muon[has_muon]
    assert np.median(muon.energy / (primary.energy * (1 - primary.inelasticity))) == pytest.approx(
        1, abs=0.02
    )
    assert 0.9 < np.median(cosines(primary, muon)) < 1
    flown = np.linalg.norm(muon[["x", "y", "z"]] - primary[["x", "y", "z"]], axis=1)
    np.testing.assert_allclose(muon.t - primary.t, flown / 0.29979, atol=0.1)


def test_a_missing_time_is_estimated_along_the_line():
    job = {
        "detector": {"layout": "grid", "count": 6, "spacing": 30},
        "hypothesis": {"source": "line", "source_options": {"radius": 200}},
        "simulate": {
            "light": {
                "jitter": 2,
                "scattering_length": 2000,
                "absorption_length": 20,
                "efficiency": 5,
            }
        },
    }
    muons = simulated(job, 40, energy=[500, 1000], size=[50] * 3, hits=[30, 10_000])
    detector = load_job(job).build_detector()
    assert abs(np.median(estimated_passing_time(muons, detector))) < 6
