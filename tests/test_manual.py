"""The docs and notebooks do what they say."""

import doctest
import inspect
import json
import pkgutil
import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import typer
from helpers import ROOT, median_errors, store_of, tables_of, write_ntuple
from typer.testing import CliRunner

import rayfree
from rayfree.cli.commands import app
from rayfree.config.loading import load_job
from rayfree.data.events import held_out

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {
    "train.epochs": 1,
    "train.steps_per_epoch": 150,
    "train.batch_size": 512,
    "test.events": 20,
}
SMALL |= {"reconstruct.effective_samples": 20, "reconstruct.effort": 1}
READ_BY = {
    "run": ("train", "test", "reconstruct"),
    "train": ("train",),
    "validate": ("reconstruct",),
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("rayfree ")]


@pytest.fixture
def users_folder(ray_session, in_process, store, tmp_path, monkeypatch):
    """With the files that the docs suppose."""
    monkeypatch.chdir(tmp_path)
    events = store.head(2400)
    for name, table in zip(
        ("hits", "sensors", "truth"), tables_of(events, store.detector), strict=True
    ):
        table.to_csv(f"{name}.csv", index=False)
    (tmp_path / "mc").mkdir()
    write_ntuple(tmp_path / "mc/run1.root", events, store.detector)
    write_ntuple(tmp_path / "data.root", store.head(30), store.detector)
    return tmp_path


def run_page(page):
    for block in blocks(page, "yaml"):
        if name := re.match(r"# (\S+\.yaml)", block):
            (page.cwd() / name[1]).write_text(block)
    for arguments in commands(page):
        keys = [key for key in SMALL if key.split(".")[0] in READ_BY.get(arguments[0], ())]
        small = [f"--set={key}={SMALL[key]}" for key in keys]
        small += ["--limit", "40"] * (arguments[0] == "reconstruct")
        done = CliRunner().invoke(app, arguments + small)
        assert done.exit_code == 0, (arguments, done.output, done.exception)


def test_the_guide_to_ones_own_simulation(users_folder):
    run_page(ROOT / "docs/your-own-simulation.md")
    rows = pd.read_parquet("fits")
    assert (
        len(rows) == 30 and "inelasticity" not in rows and rows.source_file[0].endswith("data.root")
    )
    assert median_errors(rows)[0] < 0.6 * np.median(
        np.linalg.norm(rows[["true_x", "true_y", "true_z"]], axis=1)
    )
    verdict = json.loads((users_folder / "tank-check/verdict.json").read_text())
    assert (
        verdict["events"] == held_out(np.arange(2400), 0.05).sum() and len(verdict["coverage"]) == 6
    )


@pytest.fixture
def after_the_demo(users_folder, store, model_path, events):
    shutil.copytree(model_path, "out/quickstart/model")
    store_of(events, store.detector, "out/quickstart/test_events")


@pytest.mark.usefixtures("after_the_demo")
def test_the_examples_in_the_docstrings():
    runner = doctest.DocTestRunner()
    for module in {inspect.getmodule(getattr(rayfree, name)) for name in rayfree.__all__} - {None}:
        for example in doctest.DocTestFinder().find(
            module, globs={"rayfree": rayfree, "pandas": pd}
        ):
            runner.run(example)
    assert runner.failures == 0 and runner.tries > 15


@pytest.mark.usefixtures("after_the_demo")
def test_the_tutorials_python():
    names = {}
    exec("\n".join(blocks(ROOT / "docs/index.md", "python")), names)
    assert np.corrcoef(names["posteriors"].energy, names["maxima"].true_energy)[0, 1] > 0.9


@pytest.mark.usefixtures("after_the_demo")
def test_the_page_on_frameworks():
    names = {}
    exec("\n".join(blocks(ROOT / "docs/frameworks.md", "python")), names)
    assert names["fit"]["n_hits"] == len(names["hits"]) and names["fit"]["energy_err"] > 0


@pytest.mark.usefixtures("after_the_demo")
def test_the_page_on_fitting(users_folder):
    page = ROOT / "docs/fitting.md"
    run_page(page)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    minuit = names["minuit"]
    best = names["nll"].best
    # Minuit starts a little off, so it must find its own way to rayfree's maximum.
    assert names["nll"](names["start"]) > names["nll"](best) + 0.5
    assert minuit.fval == pytest.approx(names["nll"](best), abs=0.05)
    assert (users_folder / "samples.png").exists()


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * ("design" in path.stem))
        for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
    ],
)
def test_notebooks(users_folder, path):
    matplotlib.use("agg")
    small = SMALL | {"simulate.events": 3000}
    training = {key: value for key, value in small.items() if not key.startswith("simulate.")}
    if "design" in path.stem:
        small = {"simulate.events": 3000}
        small |= {"design.restarts": 1, "design.steps": 2, "design.check_events": 20}
    if path.stem[0] in "13":  # they run one stage at a time
        small = {key: value for key, value in small.items() if key.startswith("train.")}
    changes = f"changes = {small}; training = {training}; simulation = {{'simulate.events': 3000}}"
    names = {}
    for cell in [
        cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"
    ]:
        source = "".join(cell["source"])
        assert (
            set(re.findall(r"rayfree\.(\w+)", source)) <= set(rayfree.__all__)
            and "def " not in source
        )
        exec(changes if cell["metadata"].get("tags") else source, names)
    assert list(users_folder.glob("out/**/weights.safetensors"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_job_and_link_in_the_docs_is_valid(page, tmp_path):
    group = typer.main.get_command(app)
    for name, *arguments in commands(page):
        assert group.commands[name].make_context(name, arguments)
    for block in blocks(page, "yaml"):
        (tmp_path / "job.yaml").write_text(block)
        assert load_job(tmp_path / "job.yaml")
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists()


def test_the_page_of_settings_is_current():
    assert (
        runpy.run_path(ROOT / "docs/settings.py")["page"]()
        == (ROOT / "docs/settings.md").read_text()
    )


def test_the_api_page_lists_the_public_api_and_each_command_has_its_twin():
    listed = set(re.findall(r"(?m)^\| `(\w+)", (ROOT / "docs/api.md").read_text()))
    generated = set(re.findall(r"(?m)^::: \S+\.(\w+)", (ROOT / "docs/reference.md").read_text()))
    assert set(rayfree.__all__) <= listed & (generated | {"__version__"})
    assert {
        name.replace("import", "import_") for name in typer.main.get_command(app).commands
    } <= set(rayfree.__all__)


def test_each_function_that_the_architecture_names_exists():
    names = re.findall(r"`(rayfree\.[\w.]+)`", (ROOT / "docs/architecture.md").read_text())
    assert len(names) > 15 and all(map(pkgutil.resolve_name, names))


@pytest.mark.usefixtures("after_the_demo")
def test_the_page_on_particles(users_folder):
    run_page(ROOT / "docs/particles.md")
    assert (pd.read_parquet("two").particles == 2).mean() > 0.6 and "Goodness" in Path(
        "compared.html"
    ).read_text()
    assert (
        pd.read_parquet("data").p_value.median()
        < 0.5 * pd.read_parquet("simulation").p_value.median()
    )
