"""Each command hands its arguments to its Python twin."""

import json
from typing import Annotated, Any

import typer
from typer import Argument, Option

import rayfree
from rayfree.cli import printing
from rayfree.cli.options import (
    Address,
    Dashboard,
    Event,
    EventsArgument,
    Fix,
    Job,
    JobArgument,
    Model,
    Out,
    Overwrite,
    Set,
    Store,
    Workers,
    pairs,
    reads_files,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def top(version: Annotated[bool, Option("--version", help="Print the version.")] = False) -> None:
    """Event reconstruction for any array of photo-sensors, learned from simulation alone."""
    if version:
        print(f"rayfree {rayfree.__version__}")
        raise typer.Exit


@app.command()
def run(
    job: JobArgument,
    out: Out,
    events: Store = None,
    set: Set = None,
    address: Address = None,
    overwrite: Overwrite = False,
) -> None:
    """All stages of a job: events, training, reconstruction and a report."""
    printing.announce(f"run: {job}")
    folder = rayfree.run(
        job, out, events=events, set=set or (), address=address, overwrite=overwrite
    )
    printing.resolutions({"learned": folder / "results", "exact": folder / "results_exact"})
    print(f"report: {folder / 'report.html'}")


@app.command()
def simulate(
    job: JobArgument,
    out: Out,
    events: Annotated[int | None, Option(help="In place of the job's number.")] = None,
    seed: Annotated[int | None, Option(help="In place of the job's.")] = None,
    workers: Workers = None,
    set: Set = None,
    address: Address = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate events into a store."""
    options = {"set": set or (), "address": address, "overwrite": overwrite}
    print(
        f"store: {rayfree.simulate(job, out, events=events, seed=seed, workers=workers, **options)}"
    )


@app.command("import")
@reads_files
def import_(
    files: Annotated[list[str], Argument(metavar="FILE...")],
    out: Out,
    select: Annotated[
        str | None, Option(metavar="FILE", help="Only the event ids in this file.")
    ] = None,
    address: Address = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Import simulation or data into a store, and check its truth against the light."""
    from rayfree.analysis.conventions import contradictions
    from rayfree.data.store import EventStore

    store = EventStore(
        rayfree.import_(files, out, select=select, address=address, overwrite=overwrite, **options)
    )
    counts = {"events": len(store), "hits": store.total("hits"), "sensors": len(store.detector)}
    printing.facts({"store": store.path, **counts, "truth": store.truth, "notes": store.notes})
    printing.facts({"warnings": contradictions(store)})


@app.command()
@reads_files
def info(
    path: str,
    as_json: Annotated[bool, Option("--json", help="For scripts.")] = False,
    **options: Any,
) -> None:
    """What a store, a model, results or an importable file holds."""
    description = rayfree.info(path, **options)
    print(json.dumps(description, indent=1)) if as_json else printing.facts(description)


@app.command()
def train(
    job: JobArgument,
    events: Annotated[str, Option(metavar="STORE")],
    out: Out,
    parent: Annotated[
        str | None, Option("--from", metavar="MODEL", help="Go on from this model.")
    ] = None,
    set: Set = None,
    address: Address = None,
    overwrite: Overwrite = False,
) -> None:
    """Train HitNet and ChargeNet on a store."""
    folder = rayfree.train(
        job, events, out, parent=parent, set=set or (), address=address, overwrite=overwrite
    )
    print(f"model: {folder}")


@app.command()
def register(
    model: Annotated[str, Argument(metavar="MODEL")],
    name: str,
    alias: Annotated[
        str | None, Option(help="Such as `production`; it moves to this version.")
    ] = None,
) -> None:
    """Add a model to MLflow's registry, from which `--model models:/NAME@ALIAS` loads it."""
    print(f"model: {rayfree.register(model, name, alias=alias)}")


@app.command()
@reads_files
def reconstruct(
    events: Annotated[
        list[str],
        Argument(
            metavar="EVENTS...",
            help="A store or a file; with --per-file, several, or patterns, or @LIST.",
        ),
    ],
    model: Model,
    out: Out,
    job: Job = None,
    estimator: Annotated[
        str | None, Option(metavar="mle|posterior|fast|particles", help="By default mle.")
    ] = None,
    workers: Workers = None,
    fix: Fix = None,
    limit: Annotated[int | None, Option(help="Only the first so many events.")] = None,
    select: Annotated[
        str | None, Option(metavar="FILE", help="Only the event ids in this file.")
    ] = None,
    per_file: Annotated[bool, Option("--per-file", help="One output for each input file.")] = False,
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Only this share of the files.")
    ] = None,
    set: Set = None,
    address: Address = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Fit every event, and write a row for each. Exits with 4 if some of the files failed."""
    options |= {"per_file": per_file, "shard": shard}
    options |= {
        "job": job,
        "estimator": estimator,
        "workers": workers,
        "fix": pairs(fix, "--fix"),
        "set": set or (),
    }
    folder = rayfree.reconstruct(
        events,
        model,
        out,
        limit=limit,
        select=select,
        address=address,
        overwrite=overwrite,
        **options,
    )
    if per_file or shard is not None:
        failed = printing.production(folder, shard)
        print(f"results: {folder}")
        raise typer.Exit(4 if failed else 0)
    printing.resolutions({"exact" if model == "exact" else "learned": folder})
    print(f"results: {folder}")


@app.command()
@reads_files
def validate(
    model: Annotated[str, Argument(metavar="MODEL")],
    events: Annotated[
        str, Option(metavar="STORE", help="Simulated events with their truth, or data without.")
    ],
    out: Out,
    job: Job = None,
    limit: Annotated[
        int | None, Option(help="The most events to fit: 1,000, or 20,000 without truth.")
    ] = None,
    weights: Annotated[str | None, Option(metavar="COLUMN", help="Each event's weight.")] = None,
    workers: Workers = None,
    set: Set = None,
    address: Address = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Check that posteriors hold, or that data are like the simulation. Exits with 3 if not."""
    options |= {
        "job": job,
        "limit": limit,
        "workers": workers,
        "set": set or (),
        "address": address,
    }
    verdict = rayfree.validate(model, events, out, weights=weights, overwrite=overwrite, **options)
    coverage = [
        [name, *(f"{share:.1%}" for share in held.values())]
        for name, held in verdict.coverage.items()
    ]
    if coverage:
        printing.table([["coverage", "of 68%", "of 90%"], *coverage])
    print(f"report: {out}/report.html\n{verdict}")
    raise typer.Exit(0 if verdict.passed else 3)


@app.command()
def report(
    results: Annotated[list[str], Argument(metavar="RESULTS...")],
    out: Out,
    weights: Annotated[
        str | None, Option(metavar="COLUMN", help="Each event's weight, where results have it.")
    ] = None,
    against: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Plot the resolution against this.")
    ] = None,
    sets: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Give bias and coverage for each value of this."),
    ] = None,
) -> None:
    """One HTML page that overlays results."""
    page = rayfree.report(results, out, weights=weights, against=against or (), sets=sets or ())
    print(f"report: {page}")


@app.command()
def export(
    results: Annotated[str, Argument(metavar="RESULTS|MODEL")],
    out: Annotated[
        str, Option(help="A .csv, .h5, .parquet or SQLite .db file; for a model, a .so.")
    ],
    table: Annotated[str, Option(help="The table's name, in HDF5 and SQLite.")] = "rayfree",
    native: Annotated[
        bool, Option("--native", help="Compile for CPUs like this one alone.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write results as one file or into a GraphNeT database, or a model as a C library."""
    path = rayfree.export(results, out, table=table, native=native, overwrite=overwrite)
    print(f"exported: {path}")


@app.command()
@reads_files
def sample(
    events: EventsArgument,
    event: Event,
    model: Model,
    out: Annotated[
        str, Option(help="A NetCDF file; the corner plot goes beside it.")
    ] = "samples.nc",
    job: Job = None,
    samples: Annotated[int, Option(help="Over all chains.")] = 100_000,
    seed: int = 0,
    fix: Fix = None,
    set: Set = None,
    **options: Any,
) -> None:
    """Sample one event's posterior. With --job, the exact one too."""
    options |= {"job": job, "fix": pairs(fix, "--fix"), "set": set or ()}
    summary = rayfree.sample(events, event, model, out, samples=samples, seed=seed, **options)
    print(summary.to_string(float_format="{:.6g}".format))
    if not (summary["r_hat"] < 1.05).all():
        print("not_mixed: an R-hat is above 1.05. Ask for more --samples.")
    print(f"samples and corner plot: {out}")


@app.command()
@reads_files
def scan(
    events: EventsArgument,
    event: Event,
    model: Model,
    parameter: Annotated[list[str], Option(metavar="NAME", help="Once or twice.")],
    out: Annotated[str, Option(help="A picture; the numbers go beside it, as CSV.")] = "scan.png",
    job: Job = None,
    profile: Annotated[
        bool, Option("--profile", help="Fit the other parameters again at each point.")
    ] = False,
    points: Annotated[int | None, Option(help="Along each axis.")] = None,
    sigmas: Annotated[float, Option(help="How many errors to each side of the maximum.")] = 6,
    fix: Fix = None,
    set: Set = None,
    **options: Any,
) -> None:
    """Scan one event's likelihood, term by term. With --job, the exact one too."""
    options |= {"job": job, "fix": pairs(fix, "--fix"), "set": set or ()}
    rayfree.scan(
        events,
        event,
        model,
        parameter,
        out,
        profile=profile,
        points=points,
        sigmas=sigmas,
        **options,
    )
    print(f"scan: {out}")


@app.command()
@reads_files
def display(
    events: EventsArgument,
    event: Event,
    out: Annotated[str, Option(help="A PNG, PDF or SVG file.")] = "display.png",
    model: Annotated[str | None, Option(help="Also draw this model's fit.")] = None,
    job: Job = None,
    set: Set = None,
    **options: Any,
) -> None:
    """Draw one event in its detector."""
    rayfree.display(events, event, out, model=model, job=job, set=set or (), **options)
    print(f"display: {out}")


@app.command()
@reads_files
def skymap(
    events: EventsArgument,
    event: Event,
    model: Model,
    out: Annotated[str, Option(help="A FITS file; the picture goes beside it.")] = "skymap.fits",
    site: Annotated[
        str | None, Option(metavar="LAT,LON", help="The detector's, in degrees.")
    ] = None,
    north: Annotated[
        float | None, Option(help="The azimuth of north in the detector's axes, if not 90 degrees.")
    ] = None,
    time: Annotated[
        str | None, Option(help="The event's, in UTC. With --site, the map is equatorial.")
    ] = None,
    job: Job = None,
    set: Set = None,
    **options: Any,
) -> None:
    """Map where one event came from, as multi-order HEALPix."""
    figures = rayfree.skymap(
        events,
        event,
        model,
        out,
        site=site,
        north=north,
        time=time,
        job=job,
        set=set or (),
        **options,
    )
    print(
        f"{figures['frame']} direction: {figures['longitude']:.3f}, {figures['latitude']:.3f} deg\n"
        f"50% region: {figures['area_50']:.3g} deg²\n90% region: {figures['area_90']:.3g} deg²\n"
        f"map and picture: {out}"
    )


@app.command()
def sweep(
    job: JobArgument,
    out: Out,
    events: Store = None,
    set: Set = None,
    address: Address = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a job over many settings, with Ray Tune."""
    trials = rayfree.sweep(
        job, out, events=events, set=set or (), address=address, overwrite=overwrite
    )
    printing.trials(trials, out)
    print(f"report: {out}/report.html")


@app.command()
def forecast(
    model: Annotated[str, Argument(metavar="MODEL")],
    geometry: Annotated[
        str | None, Option(metavar="FILE", help="By default the model's own detector.")
    ] = None,
    job: Annotated[str | None, Option(help="A job, for its source of events.")] = None,
    events: Annotated[int, Option(help="How many hypotheses to average over.")] = 3000,
    out: Annotated[str, Option(help="An HTML page, with maps over the volume.")] = "forecast.html",
    set: Set = None,
) -> None:
    """A layout's expected errors, with no simulation and no fit."""
    printing.figures(
        {
            "expected": rayfree.forecast(
                model, geometry, job=job, events=events, out=out, set=set or ()
            )
        }
    )
    print(f"maps: {out}")


@app.command()
def design(
    job: JobArgument,
    out: Out,
    set: Set = None,
    address: Address = None,
    overwrite: Overwrite = False,
) -> None:
    """Optimise a layout of sensors by gradient, and check it by fits."""
    printing.figures(
        rayfree.design(job, out, set=set or (), address=address, overwrite=overwrite).to_dict(
            "index"
        )
    )
    print(f"geometry: {out}/geometry.csv\nreport: {out}/report.html")


@app.command()
@reads_files
def calibrate(
    events: EventsArgument,
    model: Model,
    out: Annotated[str, Option(help="A CSV file, for reconstruct.conditions.")],
    job: Job = None,
    limit: Annotated[int, Option(help="The most events to take from each run.")] = 20_000,
    simulated_spectrum: Annotated[
        bool, Option("--simulated-spectrum", help="The events have the simulation's spectrum.")
    ] = False,
    workers: Workers = None,
    set: Set = None,
    address: Address = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Fit the nuisances, and each sensor's time offset and efficiency, from events without
    truth."""
    options |= {
        "job": job,
        "limit": limit,
        "workers": workers,
        "set": set or (),
        "address": address,
    }
    table = rayfree.calibrate(
        events, model, out, simulated_spectrum=simulated_spectrum, overwrite=overwrite, **options
    )
    of_sensors = ("time_offset", "efficiency")
    for name in table:
        if f"{name}_err" in table and name not in of_sensors:
            values = table[[name, f"{name}_err"]].drop_duplicates().to_numpy()
            print(
                f"{name}: {', '.join(f'{value:.3f} ± {error:.3f}' for value, error in values[:8])}"
            )
    for name in of_sensors:
        print(
            f"{name}: spread {table[name].std():.3g}, median error "
            f"{table[name + '_err'].median():.3g}"
        )
    print(f"conditions: {out}")


@app.command()
def submit(
    command: Annotated[list[str], Argument(metavar="-- COMMAND...", help="A rayfree command.")],
    address: Dashboard = None,
    detach: Annotated[
        bool, Option("--detach", help="Print the job's id, and do not wait.")
    ] = False,
) -> None:
    """Run a command on a cluster, and exit with its code."""
    outcome = rayfree.submit(command, address=address, detach=detach)
    if not detach:
        raise typer.Exit(outcome)
    print(outcome)


@app.command()
def status(job_id: str, address: Dashboard = None) -> None:
    """The state of a submitted job."""
    printing.facts(rayfree.status(job_id, address=address))


@app.command()
def jobs(address: Dashboard = None) -> None:
    """List a cluster's submitted jobs, the newest last."""
    for job in rayfree.jobs(address=address):
        print(f"{job['id']}  {job['status']:9}  {job['started']:20}  {job['command'][:120]}")


@app.command()
def logs(job_id: str, address: Dashboard = None) -> None:
    """Follow a submitted job's log to its end, and exit with its code."""
    raise typer.Exit(rayfree.logs(job_id, address=address))


@app.command()
def stop(job_id: str, address: Dashboard = None) -> None:
    """Stop a submitted job."""
    print("stopping" if rayfree.stop(job_id, address=address) else "it has ended already")


@app.command()
def init(
    name: str, recipe: Annotated[str, Option(help="Start from this recipe.")] = "template"
) -> None:
    """Write a commented job file, NAME.yaml."""
    print(f"job: {rayfree.init(name, recipe=recipe)}")
