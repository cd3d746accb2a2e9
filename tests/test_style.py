"""Two rules of the code that ruff has no check for. `make lint` runs them."""

import ast
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "rayfree"
KNOW_THE_SOURCE = ("sources", "simulators", "readers")
MOST_MULTIPLE_ASSIGNMENTS = 5  # in 1,000 lines


def test_only_sources_simulators_and_readers_know_of_tracks():
    knowing = [
        f"{file.relative_to(PACKAGE)}:{number}"
        for file in PACKAGE.rglob("*.py")
        if file.relative_to(PACKAGE).parts[0] not in KNOW_THE_SOURCE
        for number, line in enumerate(file.read_text("utf-8").splitlines(), 1)
        if re.search(r"(?i)inelasticity|track_length|track's length|\b4\.5\b", line)
    ]
    assert not knowing


def test_a_line_assigns_one_value():
    texts = [file.read_text("utf-8") for file in PACKAGE.rglob("*.py")]
    multiple = sum(
        isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
        for text in texts
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Assign)
    )
    assert 1000 * multiple / sum(text.count("\n") for text in texts) < MOST_MULTIPLE_ASSIGNMENTS
