"""`skymap`: one event's direction, as a map that astronomers' tools open."""

from __future__ import annotations

import re
import warnings
from datetime import UTC, datetime
from importlib.util import find_spec
from typing import Any

import numpy as np

from rayfree.config.loading import AnyJob, Overrides
from rayfree.errors import InputError, warn_once
from rayfree.inference.admission import admit_store
from rayfree.inference.one_event import directions_of
from rayfree.io.storage import PathLike, output_file, write_whole
from rayfree.parameters.angles import ANGLES, travel_direction
from rayfree.plots.sky import LEVELS, sky_figure
from rayfree.plots.style import encoded
from rayfree.version import __version__
from rayfree.workflows.inputs import AnyEvents, AnyModel, adapted, choose, name_of
from rayfree.workflows.single_event import event_in

AXES = {"local": ("azimuth", "elevation"), "equatorial": ("right ascension", "declination")}


def skymap(
    events: AnyEvents,
    event: int,
    model: AnyModel,
    out: PathLike | None = None,
    *,
    site: Any = None,
    north: float | None = None,
    time: Any = None,
    job: AnyJob | None = None,
    set: Overrides = (),
    **options: Any,
) -> dict[str, Any]:
    """Write where one event came from as a multi-order HEALPix FITS file, with a picture beside it.

    Returns the estimate's `longitude` and `latitude` and the cone `direction_r90` in degrees, and
    `area_50` and `area_90` in square degrees. With a truth, `truth_level` is the probability of the
    smallest region that holds it.

    Args:
        site: The detector's latitude and eastern longitude in degrees, or astropy's
            `EarthLocation`. With `time`, it makes the map equatorial. Otherwise the map's
            longitude is the azimuth, and its latitude is 90° less the zenith.
        north: The azimuth of geographic north in the detector's axes, in degrees, if that is not
            90.
        time: Of the event, in UTC: an ISO date, a `datetime` or a modified Julian date. An
            astropy `Time` may be in any scale.
    """
    if not (find_spec("astropy") and find_spec("astropy_healpix")):
        raise InputError("a sky map needs astropy. Install it with `pip install 'rayfree[sky]'`.")
    from rayfree.analysis import sky

    if (site is None) != (time is None):
        raise InputError("an equatorial map needs both --site and --time.")
    if north is not None and (site is None or not abs(north) <= 360):
        raise InputError("--north is an azimuth from -360 to 360 degrees, and needs --site.")
    place = None if site is None else sky.Site(*_site(site), 90.0 if north is None else north)
    moment = None if time is None else _moment(time)
    path = output_file(out, (".fits",), "skymap.fits") if out else None
    choice, settings, _ = choose(model, job, set, estimator="posterior")
    with event_in(events, event, options, model) as (store, one_event):
        fitter = choice.for_events(store).fitter(store.detector, settings)
        fitter = adapted(fitter, admit_store(fitter, store, name_of(events)))
    samples, weights, row = directions_of(fitter, one_event)
    if row["status"] != "ok":
        warn_once(f"event {event} has the status {row['status']}, so its map may not hold.")

    angles = np.array(
        [[row.get(prefix + name, np.nan) for prefix in ("", "true_")] for name in ANGLES], float
    )
    has_truth = bool(np.isfinite(angles).all())
    vectors = np.vstack([-travel_direction(*np.nan_to_num(angles)), samples])
    if place:
        vectors = sky.equatorial(vectors, place, moment)
    centre = vectors[0]
    truth = vectors[1] if has_truth else None
    sky_map = sky.SkyMap.of(vectors[2:], weights)

    frame = "equatorial" if place else "local"
    longitude, latitude = map(float, sky.angles_of(centre))
    figures = {
        "frame": frame,
        "status": row["status"],
        "longitude": longitude,
        "latitude": latitude,
    }
    figures["direction_r90"] = float(np.degrees(row["direction_r90"]))
    figures |= {f"area_{100 * level:.0f}": sky_map.area(level) for level in LEVELS}
    if path:
        write_whole(path, sky_map.fits(_header(event, figures, moment)))
        figure = sky_figure(sky_map, centre, 2 * row["direction_r90"], truth, AXES[frame])
        write_whole(path.with_suffix(".png"), encoded(figure, "png"))
    return figures | ({} if truth is None else {"truth_level": float(sky_map.level_at(truth))})


def _site(site: Any) -> tuple[float, float]:
    from astropy.coordinates import EarthLocation

    if isinstance(site, EarthLocation):
        return float(site.lat.deg), float(site.lon.deg)
    parts = re.split(r"[,;\s]+", site.replace("−", "-").strip()) if isinstance(site, str) else site
    try:
        numbers = [float(str(part).rstrip("°")) for part in parts]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) == 3:
        raise InputError(
            f"--site is {site!r}, whose third number is ambiguous. A height is not needed, so "
            "leave it out. Give the azimuth of north with --north."
        )
    if len(numbers) != 2 or not (abs(numbers[0]) <= 90 and np.isfinite(numbers).all()):
        raise InputError(
            f"--site is {site!r}. It should be a latitude from -90 to 90 and an eastern longitude, "
            "in degrees, such as 36.27,16.1."
        )
    return numbers[0], numbers[1]


def _moment(time: Any) -> Any:
    from astropy.time import Time

    from rayfree.analysis import sky

    text = str(time).strip()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # leap seconds of years to come are unknown
            if re.fullmatch(r"\d{5}(\.\d*)?", text):
                return Time(float(text), format="mjd", scale="utc")
            if isinstance(time, Time):
                with sky.offline():
                    return time.utc
            moment = datetime.fromisoformat(re.sub(r"(?i)\s*(utc|z)$", "", text))
            return Time(moment.astimezone(UTC) if moment.tzinfo else moment)
    except ValueError:
        raise InputError(
            f"--time is {text!r}. It should be in UTC, as 2024-03-01T12:00:00 or as a modified "
            "Julian date."
        ) from None


def _header(event: int, figures: dict[str, Any], moment: Any) -> dict[str, Any]:
    header = {
        "OBJECT": str(event),
        "CREATOR": f"rayfree {__version__}",
        "STATUS": figures["status"],
    }
    header |= {
        "AREA50": figures["area_50"],
        "AREA90": figures["area_90"],
        "R90": figures["direction_r90"],
    }
    if moment is None:
        return header | {
            "COORDSYS": "LOCAL",
            "FRAME": "local",
            "COMMENT": "Longitude is azimuth, and latitude is 90 - zenith.",
        }
    return header | {
        "COORDSYS": "C",
        "FRAME": "icrs",
        "MJD-OBS": moment.mjd,
        "DATE-OBS": moment.isot,
        "TIMESYS": "UTC",
    }
