import pytest
from helpers import ROOT, command

import rayfree
from rayfree import InputError
from rayfree.config.loading import load_job, recipes

CLEAN = "simulate:\n  events: 100000\ntrain:\n  formulation: all_sensor\n  learning_rate: 0.0001\n"
AS_SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": ("# café\n" + CLEAN).encode("cp1252"),
    "crlf and empty rows": CLEAN.replace("\n", "\r\n\r\n").encode(),
    "tabs": CLEAN.replace("  ", "\t").encode(),
    "one tab": CLEAN.replace("  learning", "\tlearning").encode(),
    "letter case": CLEAN.upper().encode(),
    "spaces": CLEAN.replace("learning_rate:", "learning rate :").encode(),
    "exponents": CLEAN.replace("0.0001", "1e-4").replace("100000", "1e5").encode(),
    "commas": CLEAN.replace("0.0001", "0,0001").replace("100000", "100,000").encode(),
    "title": ("My first job\n\n" + CLEAN).encode(),
    "empty section": (CLEAN + "reconstruct:\n").encode(),
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_job_files_as_people_save_them(tmp_path, content):
    (tmp_path / "job.yaml").write_bytes(content)
    job = load_job(tmp_path / "job.yaml")
    assert (job.simulate.events, job.train.formulation, job.train.learning_rate) == (
        100_000,
        "all_sensor",
        1e-4,
    )


BOMB = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "train: {hitnet: {widht: 3}}",
            'train.hitnet.widht is not a setting. Did you mean "width"',
        ),
        ("simulate: {tank: {concentraton: 3}}", 'Did you mean "concentration"'),
        ("train: {epochs: many}", "train.epochs: should be a valid integer"),
        ("train: {epochs: yes}", "train.epochs: should be a number"),
        ("train: {epochs: 0}", "greater than or equal to 1"),
        ("train: {learning_rate: .nan}", "finite"),
        ("seed: 1\nseed: 2", "line 2: seed is there a second time"),
        ("train:\n  epochs: [1\nseed: 2", "line 3"),
        ("", "holds no settings"),
        ("seed: !!python/object/apply:os.getpid []", "could not determine a constructor"),
        ("simulate: {source: {energy: [9, 1]}}", "the first is the larger"),
        ("detector: {layout: grid, count: 5000}", "the limit is"),
        ("hypothesis: {parameters: [x, status]}", "cannot name a parameter"),
        ("sweep: {over: {train.hitnet.widht: [1, 2]}}", 'in its sweep: .* Did you mean "width"'),
        ("sweep: {over: {train.epochs: [1, -2]}}", "in its sweep: train.epochs"),
        pytest.param(BOMB, "over 200,000 values", id="aliases"),
    ],
)
def test_a_bad_job_names_its_fault(tmp_path, text, message):
    (tmp_path / "job.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_job(tmp_path / "job.yaml")


@pytest.mark.parametrize("name", recipes())
def test_every_recipe_loads_and_survives_a_round_trip(name):
    job = load_job(name)
    assert job.name == name and load_job(job) == job == load_job(ROOT / "jobs" / f"{name}.yaml")


def test_overrides_and_relative_paths(tmp_path):
    (tmp_path / "job.yaml").write_text("inputs: {files: mc/*.root}")
    job = load_job(tmp_path / "job.yaml", ["train.hitnet.width=8", "reconstruct.fix={x: 1}"])
    assert job.inputs.files == (str(tmp_path / "mc/*.root"),)
    assert job.train.hitnet.width == 8 and job.reconstruct.fix == {"x": 1}


def test_init_writes_a_job_and_replaces_none(tmp_path):
    assert load_job(rayfree.init(tmp_path / "my: tank")).name == "my: tank"
    with pytest.raises(InputError, match="exists already"):
        rayfree.init(tmp_path / "my: tank")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "spere"], 'Did you mean "sphere"'),
        (["run", "quickstart", "--set", "train.workers=999"], "needs 1000 CPUs"),
        (["run", "quickstart", "--set", "reconstruct={gpus: 1, workers: 64}"], "needs 64 GPUs"),
        (["run", "quickstart", "--set", "reconstruct.gpus=4"], "uses at most one"),
        (["sweep", "architecture", "--set", "sweep.concurrent=999"], "999 trial(s) at once"),
        (["train", "quickstart", "--events", "nowhere"], "nowhere: no such file"),
        (["reconstruct", "nowhere", "--model", "exact"], "needs --job"),
    ],
)
def test_the_command_line_refuses_with_one_line_and_leaves_nothing(tmp_path, arguments, message):
    done = command(*arguments, "--out", "out", cwd=tmp_path)
    assert done.returncode == 2 and message in done.stderr and done.stderr.count("\n") == 1
    assert not list(tmp_path.glob("out*"))


def test_help_imports_nothing_heavy():
    import subprocess
    import sys

    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rayfree", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()}
    assert (
        "reconstruct" in done.stdout
        and "typer" in imported
        and not imported & {"numpy", "torch", "ray", "mlflow"}
    )


def test_a_range_may_have_ray_tunes_spelling():
    def over(**values):
        job = load_job(
            {"simulate": {}, "sweep": {"trials": 2, "over": {"train.learning_rate": values}}}
        )
        return job.sweep.over

    ours = over(distribution="log_uniform", low=1e-3, high=1e-2)
    assert over(distribution="loguniform", lower=1e-3, upper=1e-2) == ours
    with pytest.raises(InputError, match="'uniform', 'log_uniform' or 'integer'"):
        over(distribution="randint", low=1, high=3)
