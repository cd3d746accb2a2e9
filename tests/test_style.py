"""Rules of the code that ruff has no check for. `make lint` runs them."""

import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "rayfree"
ABOVE_THE_LIKELIHOOD = ("inference", "layouts", "analysis", "plots", "c_library", "engine")


def lines_with(pattern, packages):
    """Returns the files of these packages that have such a line."""
    return {
        str(file.relative_to(PACKAGE))
        for package in packages
        for file in (PACKAGE / package).rglob("*.py")
        if re.search(pattern, file.read_text("utf-8"))
    }


def test_only_sources_simulators_and_readers_know_of_tracks():
    packages = {folder.name for folder in PACKAGE.iterdir() if folder.is_dir()}
    pattern = r"(?i)inelasticity|track_length|track's length|\b4\.5\b"
    assert lines_with(pattern, ["sources"])
    assert not lines_with(pattern, packages - {"sources", "simulators", "readers"})


def test_no_fit_asks_which_method_a_model_has():
    pattern = r"\.rates\b(?!\.\w+ import)|RateLikelihood|RatioLikelihood|\.method\b(?!\")"
    assert lines_with(pattern, ["methods"])
    assert not lines_with(pattern, ABOVE_THE_LIKELIHOOD)


def test_one_file_of_a_fit_knows_of_lines():
    assert lines_with(r"\.crossing\(|\.slides\(", ABOVE_THE_LIKELIHOOD) == {
        "inference/line_search.py",
        "c_library/tables.py",  # which has the anchor's numbers
    }
