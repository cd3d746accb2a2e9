"""A density on the sky, as a multi-order HEALPix map. It needs the extra `sky`."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import astropy_healpix as healpix
import numpy as np
from astropy import coordinates, table, units
from astropy.time import Time
from astropy.utils import data, iers
from scipy.spatial import KDTree

FIRST_ORDER = 2
LAST_ORDER = 20
NEIGHBOURS = 0.012  # of the samples; a sample's kernel is as wide as its distance to so many
KERNELS_AWAY = 3.5  # from a sample, out to which pixels are finer than its kernel
FLOOR = 1e-6  # of the probability is spread over the whole sky
SQUARE_DEGREES = (180 / np.pi) ** 2


class Site(NamedTuple):
    """Where the detector stands, in degrees. Its z axis points up."""

    latitude: float
    longitude: float  # east
    north: float = 90.0  # the azimuth of geographic north, in the detector's axes


@contextmanager
def offline() -> Iterator[None]:
    """Has astropy use the tables of the Earth's rotation that came with it, and fetch none."""
    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
    ):
        yield


def equatorial(vectors: np.ndarray, site: Site, time: Time) -> np.ndarray:
    """Returns unit vectors (n, 3) in the detector's axes, in those of the ICRS."""
    x, y, z = vectors.T
    bearing = np.radians(site.north) - np.arctan2(y, x)
    place = coordinates.EarthLocation.from_geodetic(site.longitude, site.latitude)
    with offline():
        local = coordinates.AltAz(
            az=bearing * units.rad,
            alt=np.arctan2(z, np.hypot(x, y)) * units.rad,
            obstime=time,
            location=place,
        )
        return local.transform_to(coordinates.ICRS()).cartesian.xyz.value.T


def angles_of(vectors: np.ndarray) -> tuple[Any, Any]:
    """Returns longitude from 0 to 360 and latitude, in degrees."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True, eq=False)
class SkyMap:
    """Its pixels tile the sky, in falling order of density."""

    order: np.ndarray
    pixel: np.ndarray  # nested
    density: np.ndarray  # per steradian

    @classmethod
    def of(cls, samples: np.ndarray, weights: np.ndarray) -> SkyMap:
        """Returns a kernel density of weighted unit vectors (n, 3)."""
        tree = KDTree(samples)
        widths = tree.query(samples, [min(int(NEIGHBOURS * len(samples)) + 8, len(samples))])[0][
            :, 0
        ]
        widths = widths.clip(1e-6, 0.5)
        order, pixel = _pixels(tree, widths)
        density = np.empty(len(pixel))
        for start in range(0, len(pixel), 1024):
            some = slice(start, start + 1024)
            cosine = _centres(order[some], pixel[some]) @ samples.T
            density[some] = np.exp(((cosine - 1) / widths**2).clip(-80, 0)) @ (weights / widths**2)
        density *= (1 - FLOOR) / (density @ _areas(order))
        falling = np.argsort(-density, kind="stable")
        return cls(order[falling], pixel[falling], density[falling] + FLOOR / (4 * np.pi))

    @property
    def levels(self) -> np.ndarray:
        """Returns, for each pixel, the probability of the smallest region that holds it."""
        return np.cumsum(self.density * _areas(self.order))

    def area(self, level: float) -> float:
        """Returns the area of the smallest region of this probability, in square degrees."""
        return float(np.interp(level, self.levels, np.cumsum(_areas(self.order))) * SQUARE_DEGREES)

    def level_at(self, vectors: np.ndarray) -> np.ndarray:
        """Returns the probability of the smallest region that reaches each of these (…, 3)."""
        starts = self.pixel << 2 * (LAST_ORDER - self.order)
        by_start = np.argsort(starts)
        finest = healpix.xyz_to_healpix(*np.moveaxis(vectors, -1, 0), 2**LAST_ORDER, order="nested")
        return self.levels[by_start[np.searchsorted(starts[by_start], finest, "right") - 1]]

    def fits(self, header: dict[str, Any]) -> bytes:
        """Returns a FITS file laid out as the IVOA's multi-order maps, with the columns that
        gravitational-wave alerts have."""
        columns = {
            "UNIQ": healpix.level_ipix_to_uniq(self.order, self.pixel),
            "PROBDENSITY": self.density / units.sr,
        }
        meta = {"PIXTYPE": "HEALPIX", "ORDERING": "NUNIQ", "INDXSCHM": "EXPLICIT"}
        pixels = table.Table(columns, meta=meta | {"MOCORDER": int(self.order.max()), **header})
        pixels.sort("UNIQ")
        file = io.BytesIO()
        pixels.write(file, format="fits")
        return file.getvalue()


def _areas(order: np.ndarray) -> np.ndarray:
    return np.pi / 3 / 4.0**order


def _centres(order: Any, pixel: np.ndarray) -> np.ndarray:
    return np.column_stack(healpix.healpix_to_xyz(pixel, 2**order, order="nested"))


def _pixels(tree: KDTree, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each is split in four while it is too coarse for the kernel of a sample near it."""
    orders = []
    pixels = []
    pixel = np.arange(12 * 4**FIRST_ORDER)
    for order in range(FIRST_ORDER, LAST_ORDER + 1):
        size = np.sqrt(np.pi / 3) / 2**order
        distance, nearest = tree.query(_centres(order, pixel), min(8, tree.n))
        width = widths[nearest]
        is_split = (
            ((size > width / 1.5) & (distance < size + KERNELS_AWAY * width))
            .reshape(len(pixel), -1)
            .any(axis=1)
        )
        is_split &= order < LAST_ORDER
        orders.append(np.full((~is_split).sum(), order))
        pixels.append(pixel[~is_split])
        pixel = (4 * pixel[is_split, None] + np.arange(4)).ravel()
        if not len(pixel):
            break
    return np.concatenate(orders), np.concatenate(pixels)
