import subprocess
import sys

import pandas as pd
import pytest
from helpers import ROOT, fit, tables_of

import rayfree
from rayfree import InputError


def test_a_model_fits_stores_files_and_frames_alike(store, model_path, learned, tmp_path):
    model = rayfree.load_model(model_path)
    events = rayfree.open_events(store.path)
    expected = fit(learned, store.head(8))
    assert len(events) == sum(map(len, events)) == 80_000
    pd.testing.assert_frame_equal(model.fit(events.head(8)), expected)
    hits, sensors, _ = tables_of(store.head(8), store.detector)
    hits.to_csv(tmp_path / "hits.csv", index=False)
    sensors[::-1].to_csv(tmp_path / "sensors.csv", index=False)
    from_file = rayfree.open_events(tmp_path / "hits.csv", geometry=tmp_path / "sensors.csv")
    for given in (
        from_file,
        hits.sample(frac=1, random_state=0),
        events.select(range(8)).hits().set_index("event_id"),
    ):
        pd.testing.assert_frame_equal(
            model.fit(given)[["event_id", "x", "nll"]], expected[["event_id", "x", "nll"]]
        )
    assert events.head(8).truth().energy.tolist() == expected.true_energy.tolist()
    with pytest.raises(InputError, match="sensor 999 is not in the detector"):
        model.fit(hits.assign(sensor_id=999))
    with pytest.raises(InputError, match='Did you mean "effort"'):
        model.posterior(hits, efort=2)


def test_neither_ray_nor_torch_is_loaded_and_no_file_is_written(tmp_path):
    folder = ROOT / "tests/data/format-2"
    program = (
        f"import sys, rayfree; model = rayfree.load_model({str(folder / 'model')!r})\n"
        f"rows = model.posterior(rayfree.open_events({str(folder / 'events')!r}).head(2))\n"
        "print(len(rows), {'ray', 'torch', 'mlflow'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
        == "2 set()\n"
    )
    assert not list(tmp_path.iterdir())
