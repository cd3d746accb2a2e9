"""Bringing model.json of an earlier format up to today's. No other code knows those formats."""

from __future__ import annotations

import re
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from rayfree.model.calibration import nominal_misses, table_of_misses
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.sources.settings import SourceChoice

Content = dict[str, Any]

# Up to format 5, a factor s and a tail a gave the reach s · m₀ · (m / m₀)^a for the nominal one m.
PIVOT = 0.78  # the level at which that is m₀
# A guided sampler then gave narrow posteriors, for which a third of each ln s > 0 made up.
SHARE_OF_SAMPLER = 1 / 3
LOWER_QUARTILE = -0.6745  # of a Gaussian, in σ
# Format 5 kept the quantiles of the combined misfit at these levels.
MISFIT_LEVELS = np.array([0.002, *np.arange(0.02, 0.985, 0.02), 0.99])
TAIL_FROM = -6  # beyond the last, the p-value went on falling as it did from this one


def upgraded(content: Content, weights: Mapping[str, np.ndarray]) -> Content:
    """Returns the metadata of any format, as format 6 has it."""
    return _with_ends(content if "calibration" in content else _renewed(content, weights))


def _renewed(content: Content, weights: Mapping[str, np.ndarray]) -> Content:
    content = dict(content)
    content["notes"] = content.pop("choices", [])
    content["reference"] = content.pop("usual", None)
    content["region"] = _region(content["region"])
    content["classes"] = [_class_prior(one) for one in content.get("classes", [])]
    content["resolved"] = _record(content, weights)
    content["hit_sort"] = content.get("hit_sort", {}) | _charges(content)
    content["calibration"] = _calibrations(content)
    if content["calibration"]:  # a model that was calibrated is more than a trial
        content["hit_sort"]["cut_off_share"] = 0.0
    content["latent"] = content.pop("hidden", None)
    content["misfits"] = content.get("misfits") and _misfits(content["misfits"])
    content["rates"] = content.get("rates") and _rates(content["rates"])
    return {key: value for key, value in content.items() if "widening" not in key}


def upgraded_weights(weights: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Returns the weights of any format, under the names that format 6 has for them."""
    return {re.sub(r"^hidden\.", "latent.", name): values for name, values in weights.items()}


def _with_ends(content: Content) -> Content:
    """Makes room for a line's ends in all that is laid out as its state is."""
    hypothesis = Hypothesis(**content["features"]["hypothesis"])
    energy = hypothesis.slot("energy")
    if len(content["region"]["low"]) == hypothesis.state_size - energy:
        return content
    names = hypothesis.light_source.searched_names()
    first = hypothesis.slot(names[0])
    endless = [hypothesis.held[name] for name in names]

    def inserted(values: list[float], at: int, new: list[float]) -> list[float]:
        return [*values[:at], *new, *values[at:]]

    def moved(slot: int) -> int:
        return slot + len(names) * (slot >= first)

    content = deepcopy(content)
    for owner in filter(None, [content, content["latent"], *content["classes"]]):
        for curve in owner["prior"]["curves"]:
            curve["slot"] = moved(curve["slot"])
        for key in ("low", "high", "typical") if "region" in owner else ():
            owner["region"][key] = inserted(owner["region"][key], first - energy, endless)
    if encoding := content.get("proposal"):
        encoding["slots"] = list(map(moved, encoding["slots"]))
        encoding["middle"] = inserted(encoding["middle"], first, endless)
        encoding["unit"] = inserted(encoding["unit"], first, [1.0] * len(names))
    return content


def _renamed(content: Content, **new_names: str) -> Content:
    return {new_names.get(key, key): value for key, value in content.items()}


def _rates(rates: Content) -> Content:
    bursts = rates.get("bursts") and _renamed(rates["bursts"], usual_loss="typical_loss")
    rates = _renamed(rates, power_hits="tempering_hits", powers="tempering_powers")
    return rates | {"bursts": bursts}


def _misfits(misfits: Content) -> Content:
    """Returns the tables that give the same p-values as the centres and widths did."""
    tables = {}
    for name, centres, widths in zip(
        ("time", "charge"), misfits["centre"], misfits["width"], strict=True
    ):
        measured = [(at - width, at + width) for at, width in zip(centres, widths, strict=True)]
        tables[name] = {"hits": misfits["hits"], "ideal": (-1, 1), "measured": measured}

    def with_tail(values: np.ndarray) -> list[float]:
        return [*values, 2 * values[-1] - values[TAIL_FROM]]

    ideal = with_tail(-np.log1p(-MISFIT_LEVELS))
    both = {"hits": [1.0], "ideal": ideal, "measured": [with_tail(misfits["quantiles"])]}
    return tables | {"both": both}


def _region(region: Content) -> Content:
    renamed = {key: value for key, value in region.items() if key != "track_end"}
    return renamed | {"far_end": region["track_end"]}


def _class_prior(one: Content) -> Content:
    renamed = {key: value for key, value in one.items() if key != "doubt"}
    return renamed | {"compression": one.get("doubt", 0.0), "region": _region(one["region"])}


def _record(content: Content, weights: Mapping[str, np.ndarray]) -> list[Content]:
    """Returns the record of choices, completed with what the model's content shows."""
    features = content["features"]
    rates = content.get("rates")
    values: dict[str, Any] = {"method": "rates" if rates else "ratios"}
    for name in ("absolute", "light_speed", "time_scale", "softening"):
        values[f"features.{name}"] = features[name]
    first_net: str | int = 0
    if rates:
        values["attenuation"] = rates["attenuation"]
        values["given_charge"] = rates.get("given_charge", False)
        first_net = _source(content).light_source.emitters()[0]
    else:
        values["formulation"] = "all_sensor" if features["all_sensor"] else "per_sensor"
        values["shuffle"] = content.get("shuffle", "hypotheses")
        values["chargenet.loss"] = "classifier" if features["charge_is_input"] else "poisson"
    for net in ("hit", "charge"):
        prefix = f"{net}.{first_net}.relative."
        values[f"{net}net.depth"] = sum(name.startswith(prefix) for name in weights) // 2 - 1
        values[f"{net}net.width"] = len(weights[f"{prefix}0.bias"])
    record = {choice["name"]: choice for choice in content.get("resolved", [])}
    for key, value in values.items():
        name = f"train.{key}"
        record.setdefault(name, {"name": name, "value": value, "why": "as the model has it"})
    return list(record.values())


def _charges(content: Content) -> Content:
    """Returns what the training events' charges were like, as far as the model shows it."""
    rates = content.get("rates")
    if not rates:
        return {} if content["features"]["charge_is_input"] else {"dim_charge": 1.0}
    pulses = rates["pulses"]
    return {
        "has_charges": bool(pulses["smear"] or pulses["merge"] or rates["first_hits"]),
        "dim_charge": pulses["gain"] + LOWER_QUARTILE * pulses["smear"],
    }


def _calibrations(content: Content) -> Content:
    """Returns the tables whose 68% and 90% intervals hold as those of the factors did."""
    calibrations: Content = {}
    if content.get("widening"):
        was_guided = content.get("proposal") and not _source(content).light_source.crossing()
        share = SHARE_OF_SAMPLER if was_guided else 0.0
        calibrations["posterior"] = {"misses": _misses(content, share)}
        calibrations["mle"] = {"misses": _misses(content, 0.0), "is_borrowed": True}
    if factors := content.get("fast_widening"):
        misses = {
            name: table_of_misses(name, [1.0], [_reach(name, factor, 1.0)])
            for name, factor in factors.items()
        }
        calibrations["fast"] = {"misses": misses}
    return calibrations


def _misses(content: Content, share_of_sampler: float) -> Content:
    """Returns the posterior's tables, without the share that was the sampler's own error."""
    hits = content.get("widening_hits") or [1.0]
    misses = {}
    for name, factor in content["widening"].items():
        factors = np.array(content.get("widening_by_hits", {}).get(name, [factor] * len(hits)))
        factors = factors / factors.clip(1) ** share_of_sampler
        tail = content.get("widening_tails", {}).get(name, content.get("widening_tail", 1.0))
        misses[name] = table_of_misses(name, hits, [_reach(name, one, tail) for one in factors])
    return misses


def _source(content: Content) -> SourceChoice:
    hypothesis = content["features"]["hypothesis"]
    return SourceChoice(**{k: v for k, v in hypothesis.items() if k in SourceChoice.model_fields})


def _reach(name: str, factor: float, tail: float) -> list[float]:
    pivot = nominal_misses(name, np.array(PIVOT))
    return (factor * pivot * (nominal_misses(name) / pivot) ** tail).tolist()
