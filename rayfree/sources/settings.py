"""The keys of a job that name its source, and the source that follows from them."""

from __future__ import annotations

import json
from functools import lru_cache
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field

from rayfree.errors import InputError, suggestion
from rayfree.plugins import SOURCES
from rayfree.settings import AUTO, Settings
from rayfree.sources.cascade_with_track import TRACK_LENGTH, CascadeWithTrack
from rayfree.sources.line import Line
from rayfree.sources.point import Point
from rayfree.sources.source import Source
from rayfree.sources.sum import Sum

SourceName = Annotated[str, AfterValidator(SOURCES.plain)]

LINE = "line"
STANDARD_PARAMETERS = CascadeWithTrack().parameters()


def _default_parameters(earlier: dict[str, Any]) -> tuple[str, ...]:
    names = earlier.get("source", AUTO)
    if names == AUTO:
        return STANDARD_PARAMETERS
    return _made(names, json.dumps(earlier.get("source_options", {})), TRACK_LENGTH).parameters()


class SourceChoice(Settings):
    """The part of a hypothesis that says what made the light."""

    source: SourceName | Annotated[tuple[SourceName, ...], Field(min_length=1)] = AUTO
    """What made the light: `point`, `cascade_with_track`, `line`, a plugin, or a list of sources
    whose light adds up. `auto` is a cascade with a track, or a point where that has no length, or a
    line where the events show one."""
    source_options: dict[str, Any] = Field(default_factory=dict)
    """The source's own settings. For a list of sources, put each one's under its name."""
    parameters: tuple[str, ...] = Field(default_factory=_default_parameters, min_length=1)
    """What is fitted; by default, all that the source has. Leave out `inelasticity` for a
    point-like particle. Any other name is a numeric column of your truth, which the nets get as
    an input."""
    constants: dict[str, float] = Field(default_factory=dict)
    """Values of the source's parameters that are left out. Otherwise energy and inelasticity are
    1, and the rest are 0."""
    track_length: float = Field(default=TRACK_LENGTH, ge=0)
    """The length of the track of `cascade_with_track`, in m per GeV."""

    @property
    def source_name(self) -> str | tuple[str, ...]:
        """Returns the source's name, with `auto` resolved."""
        if self.source != AUTO:
            return self.source
        pure_cascade = "inelasticity" not in self.parameters
        pure_cascade = pure_cascade and self.constants.get("inelasticity", 1) == 1
        return "point" if pure_cascade or not self.track_length else "cascade_with_track"

    @property
    def light_source(self) -> Source:
        options = json.dumps(self.source_options) if self.source_options else "{}"
        return _made(self.source_name, options, self.track_length)

    def with_line_at(self, defaults: dict[str, Any], changes: dict[str, Any] | None = None) -> Self:
        """Returns the choice with these options of its line, if it has one.

        `defaults` give way to the options that it has, and `changes` do not.
        """
        names = self.source if isinstance(self.source, tuple) else (self.source,)
        if LINE not in names:
            return self
        given = self.source_options
        own = defaults | (given if self.source == LINE else given.get(LINE, {})) | (changes or {})
        options = own if self.source == LINE else {**given, LINE: own}
        return self.model_copy(update={"source_options": options})

    @property
    def has_builtin_source(self) -> bool:
        """Says whether it is one that the built-in simulators know."""
        return type(self.light_source) in (Point, CascadeWithTrack)

    @property
    def has_builtin_line(self) -> bool:
        """Says whether it is a track, alone or with a cascade at its vertex."""
        source = self.light_source
        parts = source.parts if isinstance(source, Sum) else (source,)
        return {type(part) for part in parts} in ({Line}, {Line, Point})


@lru_cache(maxsize=64)
def _made(names: str | tuple[str, ...], options_text: str, track_length: float) -> Source:
    options = json.loads(options_text)
    if isinstance(names, tuple):
        for key in set(options) - set(names):
            raise InputError(f'source_options: "{key}" is no source here. {suggestion(key, names)}')
        parts = [_made(name, json.dumps(options.get(name, {})), track_length) for name in names]
        return Sum(parts=tuple(parts))
    if names == "cascade_with_track":
        if "track_length" in options:
            raise InputError("give the track's length as hypothesis.track_length")
        options["track_length"] = track_length
    source = SOURCES.make(names, options)
    if not isinstance(source, Source) or type(source).light is Source.light:
        raise InputError(f'the source "{names}" should be a rayfree.Source that has `light`')
    return source
