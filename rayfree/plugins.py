"""The registries of sources, readers, simulators, estimators and likelihood terms.

A plugin is a `Settings` class with the methods of its kind. It is named by an entry point in the
group `rayfree.KIND`, or as `module:name`, and is imported only when it is asked for.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from importlib.machinery import PathFinder
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from rayfree.errors import InputError, suggestion
from rayfree.settings import validated


@dataclass(frozen=True)
class Registry:
    """The plugins of one kind."""

    kind: str
    method: str  # that every plugin of this kind has
    ours: Mapping[str, str]
    base: str = "Settings"  # the class of `rayfree` that each derives from

    @cached_property
    def targets(self) -> dict[str, str]:
        """Returns each name's `module:name`. A third party cannot take one of rayfree's."""
        installed = {
            point.name.lower(): point.value
            for point in metadata.entry_points(group=f"rayfree.{self.kind}s")
        }
        return dict(self.ours) | {
            name: target for name, target in installed.items() if name not in self.ours
        }

    def plain(self, name: str) -> str:
        """Returns a name as it is registered, whatever its letter case."""
        word = name.strip().lower()
        if ":" in name:
            return name.strip()
        if word in self.targets:
            return word
        return word.replace("-", "_")

    def load(self, name: str) -> Any:
        target = name if ":" in name else self.ours.get(name) or self.targets.get(name)
        if target is None:
            raise InputError(f'there is no {self.kind} "{name}". {suggestion(name, self.targets)}')
        try:
            plugin = resolve_name(target)
        except Exception as error:  # a third party's module may raise anything
            raise InputError(
                f'the {self.kind} "{name}" cannot be loaded: {type(error).__name__}: {error}'
            ) from None
        base = resolve_name(f"rayfree:{self.base}")
        if not (
            isinstance(plugin, type) and issubclass(plugin, base) and self.method in dir(plugin)
        ):
            raise InputError(
                f'the {self.kind} "{name}" should be a rayfree.{self.base} class that has '
                f"`{self.method}`."
            )
        return plugin

    def make(self, name: str, options: Mapping[str, Any] | None = None) -> Any:
        plugin = self.load(name)
        # A job's keys are lower-case.
        fields = {field.lower(): field for field in plugin.model_fields}
        values = {fields.get(key, key): value for key, value in (options or {}).items()}
        return validated(plugin, values, f'the {self.kind} "{name}"')

    def check_saved(self, name: str, where: str) -> None:
        """A file from elsewhere must not make rayfree import a module that is no plugin."""
        module, _, attribute = name.partition(":")
        if not attribute or module in sys.modules:
            return
        text = _text_of(module)
        if "rayfree" not in text or not re.search(rf"\bclass {re.escape(attribute)}\(", text):
            raise InputError(
                f'{where} needs the {self.kind} "{name}", and no such plugin is installed.'
            )


def _text_of(module: str) -> str:
    """Returns a module's source, found without running it or its packages. It may be empty."""
    folders: Any = None
    for part in module.split("."):
        spec = PathFinder.find_spec(part, folders)
        if spec is None:
            return ""
        folders = list(spec.submodule_search_locations or ())
    if not (spec and spec.origin and spec.origin.endswith(".py")):
        return ""
    return Path(spec.origin).read_text("utf-8", errors="replace")


SOURCES = Registry(
    "source",
    "light",
    {
        "point": "rayfree.sources.point:Point",
        "cascade_with_track": "rayfree.sources.cascade_with_track:CascadeWithTrack",
        "line": "rayfree.sources.line:Line",
    },
)
# Readers are asked in this order whether they know a file, after those of third parties.
READERS = Registry(
    "reader",
    "read",
    {
        name: f"rayfree.readers.{module}"
        for name, module in {
            "km3net": "km3net:Km3net",
            "wcsim": "wcsim:WcSim",
            "ratpac": "ratpac:RatPac",
            "watchmal": "watchmal:WatChMaL",
            "hdfwriter": "hdfwriter:HdfWriter",
            "prometheus": "prometheus:Prometheus",
            "freedom": "freedom:FreeDom",
            "graphnet": "graphnet:GraphNet",
            "i3cols": "i3cols:I3cols",
            "table": "plain:PlainTables",
        }.items()
    },
)
SIMULATORS = Registry(
    "simulator",
    "hits",
    {
        "reference": "rayfree.simulators.builtin:ReferenceSimulator",
        "tank": "rayfree.simulators.builtin:TankSimulator",
        "telescope": "rayfree.simulators.physical.telescope:TelescopeSimulator",
        "learned": "rayfree.simulators.builtin:LearnedSimulator",
    },
)
ESTIMATORS = Registry(
    "estimator",
    "estimate",
    {
        "mle": "rayfree.inference.estimators:Maximum",
        "posterior": "rayfree.inference.estimators:Posterior",
        "fast": "rayfree.inference.fast:Fast",
        "particles": "rayfree.inference.particles:Particles",
    },
    base="Estimator",
)
TERMS = Registry("term", "nll", {})
