"""Dark sensors far from the light are summed in groups, so that a fit's cost follows the light, not
the detector.

The groups are nodes of a k-d tree, opened where the error would be largest. They depend on the hits
alone, so the likelihood stays smooth in the hypothesis.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from rayfree.backends.interface import DATUM, WEIGHT
from rayfree.compiled import jit
from rayfree.data.detector import Detector
from rayfree.data.events import Events, owners
from rayfree.likelihood.live_time import with_gapped_sensors
from rayfree.likelihood.rows import ChargeRows

DARK_ROWS = 160  # and one more for each lit sensor, up to four times as many
GROUP_BLUR = 0.1  # of a group's spread
TURNED = 2.0  # in pitches: a module's PMTs differ as if each stood so far out along its axis
# lit sensors that say where the light is, and those that they are picked from
ANCHORS = 24
CANDIDATES = 256


class Tree(NamedTuple):
    """A k-d tree over the sensors that are on."""

    rank: np.ndarray  # (sensors,) each sensor's place in the tree's order
    roots: int  # one for each kind of sensor
    first: np.ndarray  # (nodes,) a node holds the places first…last
    last: np.ndarray
    child: np.ndarray  # the first of two, or −1
    centre: np.ndarray  # (nodes, 3) m
    spread: np.ndarray  # mean squared distance from the centre, m²
    size: np.ndarray  # the root of that, with the sensors' different ways counted too, m
    member: np.ndarray  # a sensor near the centre, whose facing and traits stand for all

    @classmethod
    def of(cls, detector: Detector) -> Tree:
        on = detector.order[detector.on[detector.order]]
        _, kind, sizes = np.unique(detector.kind[on], return_inverse=True, return_counts=True)
        order = on[np.argsort(kind, kind="stable")]
        facing = detector.direction * TURNED * detector.pitch * detector.has_modules
        uniform = np.random.default_rng(0).random(len(order))
        nodes = _build(np.hstack([detector.position, facing]), order, np.cumsum(sizes), uniform)
        rank = np.full(len(detector), -1)
        rank[order] = np.arange(len(order))
        return cls(rank, len(sizes), *nodes)

    def mean(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Returns the mean of a value of each sensor, over these nodes."""
        running = np.cumsum(np.bincount(self.rank + 1, values * (self.rank >= 0)))
        return (running[self.last[nodes]] - running[self.first[nodes]]) / (self.last - self.first)[
            nodes
        ]


def grouped_rows(
    tree: Tree,
    sensors: np.ndarray,
    lit: Events,
    scales: np.ndarray,
    blur: int | None = None,
    noise: int | None = None,
) -> ChargeRows:
    """`sensors` has each one's row.

    `blur` is the field for a group's spread, and `noise` and the next are averaged.
    """
    lit = with_gapped_sensors(lit)
    lit = lit.keep_hits(tree.rank[lit.sensor] >= 0)  # those that are on
    counts, nodes, sizes = dark_groups(
        tree, sensors[:, :3].astype(float), lit.offsets, lit.sensor, lit.time, scales
    )
    lit = lit.keep_hits(lit.is_live(lit.owner, lit.sensor))  # the dead are in no group either
    bright = sensors[lit.sensor]
    dark = sensors[tree.member[nodes]]
    bright[:, DATUM] = lit.charge
    dark[:, :3] = tree.centre[nodes]
    dark[:, WEIGHT] = sizes
    if blur and noise:
        dark[:, blur] = GROUP_BLUR * tree.spread[nodes]
        dark[:, noise] = tree.mean(sensors[:, noise], nodes)
        dark[:, noise + 1] = np.log(tree.mean(np.exp(sensors[:, noise + 1]), nodes))
    order = np.argsort(np.concatenate([lit.owner, owners(counts)]), kind="stable")
    sensor = np.concatenate([lit.sensor, tree.member[nodes]])
    return ChargeRows(np.concatenate([bright, dark])[order], sensor[order], lit.n_hits + counts)


@jit
def _build(
    position: np.ndarray, order: np.ndarray, ends: np.ndarray, uniform: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Sorts `order` in place. A node is cut across its longest side, at its mean.

    `position` has three more columns, for the way that each sensor faces.
    """
    size = 2 * len(order) - len(ends)
    first, last, child, member = np.zeros((4, size), np.int64)
    centre = np.zeros((size, 6))
    spread, whole_spread = np.zeros((2, size))
    made = len(ends)
    first[1:made] = ends[:-1]
    last[:made] = ends
    for node in range(size):
        ours = order[first[node] : last[node]].copy()
        centre[node] = position[ours].sum(axis=0) / len(ours)
        offset = position[ours] - centre[node]
        squared = (offset**2).sum(axis=1)
        spread[node] = (offset[:, :3] ** 2).sum() / len(ours)
        whole_spread[node] = squared.mean()
        child[node] = -1
        member[node] = ours[
            np.argmin(squared + (whole_spread[node] + 1e-9) * uniform[first[node] : last[node]])
        ]
        if len(ours) > 1:
            along = offset[:, np.argmax((offset**2).sum(axis=0))]
            order[first[node] : last[node]] = ours[np.argsort(along, kind="mergesort")]
            below = (along < 0).sum()
            cut = first[node] + (below if 0 < below < len(ours) else len(ours) // 2)
            child[node] = made
            first[made] = first[node]
            last[made] = cut
            first[made + 1] = cut
            last[made + 1] = last[node]
            made += 2
    return first, last, child, centre[:, :3].copy(), spread, np.sqrt(whole_spread), member


@jit
def dark_groups(
    tree: Tree,
    position: np.ndarray,
    offsets: np.ndarray,
    lit: np.ndarray,
    time: np.ndarray,
    scales: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each event's number of groups; and each group's node and number of dark sensors.

    `lit` and `time` are the events' lit sensors and their first times. `scales` holds the
    attenuation length, the distance between the light and the nearest lit sensors, and the speed of
    light.
    """
    counts = np.zeros(len(offsets) - 1, np.int64)
    nodes = [0][:0]
    dark = [0][:0]
    leaves = np.flatnonzero(tree.child < 0)
    for event in range(len(counts)):
        sensors = lit[offsets[event] : offsets[event + 1]]
        budget = DARK_ROWS + min(len(sensors), 3 * DARK_ROWS)
        if budget >= len(leaves):  # every dark sensor gets a row of its own
            is_dark = np.ones(len(leaves), np.bool_)
            is_dark[tree.rank[sensors]] = False
            for leaf in leaves:
                if is_dark[tree.first[leaf]]:
                    nodes.append(int(leaf))
                    dark.append(1)
                    counts[event] += 1
            continue
        anchors, weights = _anchors(
            position[sensors], time[offsets[event] : offsets[event + 1]], scales
        )
        heap = [(-_error(tree, root, anchors, weights, scales), root) for root in range(tree.roots)]
        heapq.heapify(heap)
        while len(heap) < budget and tree.child[heap[0][1]] >= 0:
            left = tree.child[heapq.heappop(heap)[1]]
            for node in (left, left + 1):
                heapq.heappush(heap, (-_error(tree, node, anchors, weights, scales), node))
        places = np.sort(tree.rank[sensors])
        for _, node in heap:
            shining = np.searchsorted(places, tree.last[node]) - np.searchsorted(
                places, tree.first[node]
            )
            if shining < tree.last[node] - tree.first[node]:
                nodes.append(node)
                dark.append(tree.last[node] - tree.first[node] - shining)
                counts[event] += 1
    return counts, np.array(nodes), np.array(dark)


@jit
def _anchors(
    place: np.ndarray, time: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns lit sensors, weighted by whether they have causal neighbours. Noise has none."""
    step = len(place) // CANDIDATES + 1
    place = place[::step]
    time = time[::step]
    neighbours = np.full(len(place), 1e-3)
    for i in range(len(place)):
        for j in range(i):
            squared = 0.0
            for axis in range(3):
                squared += (place[i, axis] - place[j, axis]) ** 2
            distance = np.sqrt(squared)
            if abs(time[i] - time[j]) < 2 * (distance + 2 * scales[1]) / scales[2]:
                near = 1 / (1 + (distance / (2 * scales[1])) ** 2) ** 2
                neighbours[i] += near
                neighbours[j] += near
    likely = (
        np.flatnonzero(neighbours >= min(0.1, 0.1 * neighbours.max()))
        if len(place)
        else np.arange(0)
    )
    picked = likely[:: len(likely) // ANCHORS + 1]
    return place[picked], np.sqrt(neighbours[picked])


@jit
def _error(
    tree: Tree, node: int, anchors: np.ndarray, weights: np.ndarray, scales: np.ndarray
) -> float:
    """Returns the error of taking the node whole, which is its light times the share by which
    that varies over it."""
    if tree.child[node] < 0:
        return -1.0
    total = 0.0
    width = np.sqrt(tree.spread[node])
    for n in range(len(anchors)):
        squared = 0.0
        for axis in range(3):
            squared += (anchors[n, axis] - tree.centre[node, axis]) ** 2
        distance = max(np.sqrt(squared) - width, 0.0) + scales[1]
        total += weights[n] * np.exp(-distance / scales[0]) / distance**3
    return total * (tree.size[node] + 0.1 * scales[1]) * (tree.last[node] - tree.first[node])
