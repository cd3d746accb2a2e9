"""Event reconstruction for any array of photo-sensors, learned from simulation alone.

The names in `__all__` are the public API; everything else may change. They are imported on first
use, so that `rayfree --help` answers at once.
"""

from importlib import import_module
from typing import Any

from rayfree.errors import InputError, RunError
from rayfree.version import __version__

_HOMES = {
    "run": "workflows.run",
    **dict.fromkeys(("simulate", "import_", "train", "reconstruct"), "workflows.stages"),
    **dict.fromkeys(("info", "report", "init"), "workflows.describe"),
    **dict.fromkeys(("sample", "scan", "display", "likelihood_of"), "workflows.single_event"),
    **dict.fromkeys(("submit", "jobs", "logs", "status", "stop"), "workflows.cluster"),
    **dict.fromkeys(("open_events", "load_model"), "workflows.objects"),
    **dict.fromkeys(("forecast", "design"), "workflows.design"),
    "skymap": "workflows.skymap",
    "register": "workflows.register",
    "calibrate": "workflows.calibrate",
    "validate": "workflows.validate",
    "export": "workflows.export",
    "sweep": "workflows.sweep",
    "Settings": "settings",
    "Estimator": "inference.estimator",
    "Reader": "readers.reader",
    **dict.fromkeys(("Source", "Scalar", "Extent"), "sources.source"),
    "Light": "sources.view",
}
__all__ = ["InputError", "RunError", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"rayfree has no attribute {name!r}")
    return getattr(import_module(f"rayfree.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
