import warnings

import numpy as np
import pytest
from matplotlib.image import imread

import rayfree
from rayfree import InputError


def test_samples_open_in_arviz_beside_the_exact_ones(store, model_path, job, tmp_path):
    summary = rayfree.sample(
        store.path, 3, model_path, tmp_path / "three.nc", job=job, samples=20_000
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

    assert dict(arviz.from_netcdf(tmp_path / "three.nc").posterior.sizes) == {
        "chain": 20,
        "draw": 1000,
    }
    assert summary.r_hat.max() < 1.05 and summary.ess_bulk.min() > 300
    learned = summary.loc["learned"]
    exact = summary.loc["exact"]
    assert (abs(learned["mean"] - exact["mean"]) < exact.sd)[["x", "t", "energy"]].all()
    assert imread(tmp_path / "three.png").shape[0] > 1000 and (tmp_path / "three_exact.nc").exists()


def test_a_profile_lies_below_the_slice(store, model_path, job, tmp_path):
    sliced = rayfree.scan(
        store.path, 3, model_path, "x", tmp_path / "x.png", job=job, points=9, sigmas=2
    )
    profiled = rayfree.scan(store.path, 3, model_path, "x", points=9, sigmas=2, profile=True)
    np.testing.assert_allclose(sliced.learned_hit + sliced.learned_charge, sliced.learned_total)
    gain = (sliced.learned_total - profiled.learned_total).dropna()
    assert sliced.learned_total.idxmin() == 4 and gain.min() > -0.1 and gain.max() > 0.1
    assert "exact_total" in (tmp_path / "x.csv").read_text()


def test_a_scan_of_two_parameters(store, job, tmp_path):
    table = rayfree.scan(
        store.path, 3, "exact", ["azimuth", "zenith"], tmp_path / "two.pdf", job=job, points=11
    )
    assert len(table) == 121 and (tmp_path / "two.pdf").read_bytes().startswith(b"%PDF")


def test_the_display_shows_each_lit_sensor_and_both_tracks(store, model_path):
    axis = rayfree.display(store.path, 3, model=model_path).axes[0]
    assert len(axis.collections[1].get_sizes()) == len(np.unique(store.event(3).sensor))
    assert [line.get_label() for line in axis.lines] == [
        "truth",
        "fit",
    ] and axis.get_xlabel() == "x [m]"


def test_bad_requests_are_refused(store, model_path, tmp_path):
    with pytest.raises(InputError, match="there is no event -4"):
        rayfree.display(store.path, -4)
    with pytest.raises(InputError, match='Did you mean "energy"'):
        rayfree.scan(store.path, 3, model_path, "enrgy")
    with pytest.raises(InputError, match=r"should end in \.png"):
        rayfree.display(store.path, 3, tmp_path / "event.docx")
