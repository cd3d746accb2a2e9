"""A data set of many files: its rate, its memory, new files, killed shards, and single events.

python benchmarks/production.py MODEL [--files 2000] [--only whole shards shard event small]
"""

import argparse
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd
import psutil
from peak_memory import proportional_bytes

import rayfree
from rayfree.config.loading import load_job
from rayfree.engine.cores import cores
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import FitSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.simulators.generator import Generator

ROOT = Path(__file__).parents[1]
RAYFREE = [sys.executable, "-m", "rayfree"]
EVENTS_PER_FILE = 100
BROKEN = 10
SHARDS = 8
JOB = load_job("quickstart")
DETECTOR = JOB.build_detector()


def events_of(number, count=EVENTS_PER_FILE):
    generator = Generator(JOB.simulate, DETECTOR, JOB.hypothesis)
    return generator.generate(count, np.random.default_rng([1, number]))[0]


def write_files(numbers, broken=()):
    Path("data").mkdir(exist_ok=True)
    geometry = pd.DataFrame(DETECTOR.position, columns=list("xyz"))
    geometry.assign(sensor_id=DETECTOR.ids).to_csv("sensors.csv", index=False)
    for number in numbers:
        events = events_of(number)
        hits = {"event_id": number * EVENTS_PER_FILE + events.owner, "time": events.time}
        hits |= {"sensor_id": DETECTOR.ids[events.sensor], "charge": events.charge}
        content = pd.DataFrame(hits).to_parquet()
        kept = len(content) // 2 if number in broken else len(content)
        Path(f"data/run{number:05}.parquet").write_bytes(content[:kept])


def started(model, out, *options, files="data/*", program=RAYFREE):
    arguments = ["reconstruct", files, "--per-file", "--geometry", "sensors.csv", "--model", model]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return psutil.Popen([*program, *arguments, "--out", out, *options], **quiet)


def watched(command):
    """Its seconds, and the memory of all its processes in GB, every two seconds."""
    begun = time.monotonic()
    memory = []
    while command.poll() is None:
        with suppress(psutil.NoSuchProcess):
            processes = [command, *command.children(recursive=True)]
            memory.append(sum(map(proportional_bytes, processes)) / 1e9)
        with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            command.wait(2)
    return time.monotonic() - begun, np.array(memory)


def stamps(folder):
    return {file: file.stat().st_mtime_ns for file in Path(folder).glob("*.parquet")}


def one_bare_rate(model, all_ready):
    fitter = Fitter(learned_likelihood(Model.load(model)), FitSettings(estimator="posterior"))
    events = events_of(0, 4000)
    fitter.results(events.take(np.arange(100)))
    all_ready.wait()
    begun = time.perf_counter()
    fitter.results(events)
    return len(events) / (time.perf_counter() - begun)


def bare_rate(model, count):
    """Events per second from memory to memory, of so many fitters that run at once."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(count) as pool:
        return sum(pool.starmap(one_bare_rate, [(model, manager.Barrier(count))] * count, 1))


def whole(model, files):
    alone = bare_rate(model, 1)
    before = bare_rate(model, cores())
    command = started(model, "fits")
    seconds, memory = watched(command)
    bare = (before + bare_rate(model, cores())) / 2
    rows = pd.read_parquet("fits")
    rate = len(rows) / seconds
    print(f"{len(stamps('fits')):,} outputs, exit code {command.returncode}, in {seconds:.0f} s")
    print(f"{len(rows):,} rows of {rows.event_id.nunique():,} events")
    print(f"{rate:,.0f} events/s: {rate / bare:.0%} of the bare fitter's on {cores()} cores")
    print(f"those cores together fit {bare / alone:.2f} times as fast as one alone")
    peaks = ", ".join(f"{part.max():.2f}" for part in np.array_split(memory, 4))
    print(f"peak memory in each quarter of the run: {peaks} GB")

    done = stamps("fits")
    write_files(range(files, files + 10))
    seconds, _ = watched(started(model, "fits"))
    fitted = sum(done.get(file) != stamp for file, stamp in stamps("fits").items())
    print(f"10 more files: {fitted} fitted, in {seconds:.0f} s")


def shards(model, files):
    """Each is killed at a random time after it has begun to write, and run again."""
    rng = random.Random(0)
    killed = 0
    for first in range(0, SHARDS, cores()):
        numbers = range(first, min(first + cores(), SHARDS))
        options = [("--shard", f"{number}/{SHARDS}", "--workers", "1") for number in numbers]
        before = len(stamps("shards"))
        commands = [started(model, "shards", *own) for own in options]
        while len(stamps("shards")) == before:
            time.sleep(0.1)
        time.sleep(rng.uniform(0, files / 400))
        for command in commands:
            killed += command.poll() is None
            command.kill()
            command.wait()
        for command in [started(model, "shards", *own) for own in options]:
            command.wait()
    same = pd.read_parquet("shards").equals(pd.read_parquet("fits"))
    traces = len(list(Path().rglob(".*")))
    print(f"{SHARDS} shards, {killed} killed: same results: {same}; {traces} files left behind")


def shard(model, _):
    command = started(model, "one", "--shard", "0/1", files="data/run00001.parquet")
    peak = 0
    while command.status() != psutil.STATUS_ZOMBIE:
        peak = max(peak, command.memory_info().rss)
        time.sleep(0.02)
    seconds = sum(command.cpu_times()[:4])
    assert command.wait() == 0
    print(
        f"one shard of {EVENTS_PER_FILE} events: {seconds:.1f} s of processor, {peak / 1e6:.0f} MB"
    )


def event(model, _):
    loaded = rayfree.load_model(model)
    events = events_of(0, 300)
    rng = np.random.default_rng(0)
    for count in (0, 3, 16):
        seconds = []
        for number in range(len(events)):
            one = events.take(np.array([number]))
            off = rng.choice(DETECTOR.ids, count, replace=False)
            begun = time.perf_counter()
            loaded.fit_event(DETECTOR.ids[one.sensor], one.time, one.charge, sensors_off=off)
            seconds.append(time.perf_counter() - begun)
        print(f"one event, {count} sensors off: {1e3 * np.mean(seconds[10:]):.1f} ms a call")


def small(model, _):
    uv = [sys.executable, "-m", "uv", "--quiet"]
    subprocess.run([*uv, "venv", "--python", sys.executable, "small"], check=True)
    install = [
        "pip",
        "install",
        "--python",
        "small",
        ROOT / "small",
        "-c",
        ROOT / "constraints.txt",
    ]
    subprocess.run([*uv, *install], check=True)
    size = sum(file.lstat().st_size for file in Path("small").rglob("*"))
    for out, program in {"by-small": ["small/bin/rayfree"], "by-whole": RAYFREE}.items():
        started(model, out, files="data/run00001.parquet", program=program).wait()
    same = pd.read_parquet("by-small").equals(pd.read_parquet("by-whole"))
    print(f"the small install: {size / 1e6:.0f} MB; same fits: {same}")


PARTS = {part.__name__: part for part in (whole, shards, shard, event, small)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="that of the job quickstart, or of sphere")
    parser.add_argument("--files", type=int, default=2000)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    given = parser.parse_args()
    if "shards" in given.only and "whole" not in given.only:
        parser.error("shards are compared with the whole, so ask for both")
    model_folder = os.path.abspath(given.model)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_files(range(given.files), range(2, given.files, max(given.files // BROKEN, 2)))
        for name, part in PARTS.items():
            if name in given.only:
                part(model_folder, given.files)
