"""The compiled CPU kernel: features, layers, gradient and sums in one pass over each block of rows.

A SIMD lane is a row, so a block never leaves the first-level cache, and no row's result depends on
its neighbours. The code is written for the shapes of its nets; the weights come in by pointer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
from llvmlite import ir

from rayfree.backends import lane_maths, machine_code
from rayfree.backends.interface import BLOCK_WIDTH, FIELDS, Blocks, Derivatives, Layers, Row, RowSum
from rayfree.backends.lanes import DOUBLE, FLOAT, INDEX, Code, Lanes, Writer
from rayfree.compiled import host
from rayfree.sources.vectors import Vector

_POINTERS = [INDEX, INDEX, FLOAT, FLOAT, FLOAT, DOUBLE, DOUBLE, DOUBLE]


class CompiledBackend:
    """Sums rows in machine code that is compiled for this function and this CPU."""

    def __init__(self, term: RowSum, cpu: tuple[str, str] | None = None) -> None:
        self.term = term
        self.cpu = cpu or host()
        # Outputs whose sums fill half the registers.
        self.tile = 16 if "+avx512f" in self.cpu[1] else 4

    def sums(self, blocks: Blocks, event: np.ndarray, states: np.ndarray) -> np.ndarray:
        total = np.zeros(len(event))
        self._call(*self._value, blocks, event, states, (total, None, None))
        return total

    def values(self, blocks: Blocks, states: np.ndarray) -> np.ndarray:
        outputs = np.zeros((len(blocks.values), BLOCK_WIDTH))
        self._call(
            *self._value,
            blocks,
            np.arange(len(states)),
            states,
            (np.zeros(len(states)), outputs, None),
        )
        return outputs

    def add_derivatives(
        self, blocks: Blocks, event: np.ndarray, states: np.ndarray, total: Derivatives
    ) -> None:
        self._call(*self._derivatives, blocks, event, states, total)

    @cached_property
    def _value(self) -> tuple[Callable[..., None], np.ndarray]:
        return self._compile(derivatives=False)

    @cached_property
    def _derivatives(self) -> tuple[Callable[..., None], np.ndarray]:
        return self._compile(derivatives=True)

    def _compile(self, derivatives: bool) -> tuple[Callable[..., None], np.ndarray]:
        kernel = Kernel(self.term, self.tile, derivatives)
        return machine_code.load(
            kernel.source, "sum_rows", len(_POINTERS), self.cpu
        ), kernel.weights

    def _call(
        self,
        function: Callable[..., None],
        weights: np.ndarray,
        blocks: Blocks,
        event: np.ndarray,
        states: np.ndarray,
        totals: tuple[np.ndarray | None, ...],
    ) -> None:
        if states.shape != (len(event), self.term.state_size):  # the kernel checks no bounds
            raise ValueError(
                f"states have the shape {states.shape}, not {(len(event), self.term.state_size)}"
            )
        if blocks.values.shape[1] != FIELDS + self.term.more_fields:
            raise ValueError(
                f"rows have {blocks.values.shape[1]} fields, not {FIELDS + self.term.more_fields}"
            )
        first = blocks.offsets[:-1][event]
        last = blocks.offsets[1:][event]
        arrays = (
            first,
            last,
            np.ascontiguousarray(states, np.float32),
            blocks.values,
            weights,
            *totals,
        )
        function(len(event), *(None if array is None else array.ctypes.data for array in arrays))


class Kernel:
    """Writes `sum_rows(count, first_block, last_block, states, blocks, weights, nll, gradient,
    information)`.

    Without derivatives, `gradient` is null, or else gets each row's f.
    """

    def __init__(self, term: RowSum, tile: int, derivatives: bool) -> None:
        self.term = term
        self.tile = tile
        self.derivatives = derivatives
        module = ir.Module()
        signature = ir.FunctionType(
            ir.VoidType(), [INDEX, *(kind.as_pointer() for kind in _POINTERS)]
        )
        function = ir.Function(module, signature, "sum_rows")
        for pointer in function.args[1:]:
            pointer.add_attribute("noalias")
        count, self.first, self.last, self.states, self.blocks, self.packed, *self.totals = (
            function.args
        )
        self.stack = ir.IRBuilder(function.append_basic_block())
        body = function.append_basic_block()
        self.b = ir.IRBuilder(body)
        self.w = Writer(self.b, BLOCK_WIDTH)
        self._weights = [np.zeros(0)]
        with self._loop(INDEX(0), count) as k:
            self._one_state(k)
        self.b.ret_void()
        self.stack.branch(body)
        self.source = str(module)
        self.weights = np.concatenate(self._weights).astype(np.float32)

    def _one_state(self, k: Code) -> None:
        b = self.b
        w = self.w
        size = self.term.state_size
        doubles = ir.VectorType(DOUBLE, w.width)
        state = [
            Lanes(w, w.spread(b.load(self._at(self.states, k, size, slot))), uniform=True)
            for slot in range(size)
        ]
        value = self._variable(doubles(None))
        # −1: gradient.
        sums = {
            (i, j): self._variable(w.floats(None)) for i in range(size) for j in range(-1, i + 1)
        }
        with self._loop(b.load(self._at(self.first, k)), b.load(self._at(self.last, k))) as block:
            blocks = b.bitcast(self.blocks, w.floats.as_pointer())
            fields = FIELDS + self.term.more_fields
            row = Row.of(
                [
                    Lanes(w, b.load(self._at(blocks, block, fields, n), align=4))
                    for n in range(fields)
                ]
            )
            f = self.term.function(lane_maths, self._net, state, row)
            nll, slope, curvature = self.term.loss(lane_maths, f, row)
            b.store(b.fadd(b.load(value), b.fpext(nll.code, doubles)), value)
            if not self.derivatives:
                with b.if_then(b.icmp_unsigned("!=", self.totals[1], self.totals[1].type(None))):
                    cell = b.bitcast(self._at(self.totals[1], block, w.width), doubles.as_pointer())
                    b.store(b.fpext(f.code, doubles), cell, align=8)
            scores = w.gradient(f, state) if self.derivatives else []
            for i, score in enumerate(scores):
                if score is not None:
                    weighted = w.mul(curvature.code, score)
                    products = {
                        j: (weighted, scores[j]) for j in range(i + 1) if scores[j] is not None
                    }
                    for j, factors in {-1: (slope.code, score), **products}.items():
                        b.store(w.mul_add(*factors, b.load(sums[i, j])), sums[i, j])
        self._add_lanes(value, [self._at(self.totals[0], k)])
        for (i, j), total in sums.items() if self.derivatives else ():
            cells = [
                self._at(self.totals[2], k, size * size, cell)
                for cell in sorted({i * size + j, j * size + i})
            ]
            self._add_lanes(total, [self._at(self.totals[1], k, size, i)] if j < 0 else cells)

    def _net(self, layers: Layers, features: Vector) -> list[Lanes]:
        b = self.b
        w = self.w
        layers = _in_bits(layers)
        last_weight = layers[-1][0]
        slopes = [self._buffer(len(bias)) for _, bias in layers[:-1]]
        values = self._first_layer(features, *layers[0])
        for (weight, bias), slope in zip(layers[1:], slopes, strict=True):
            self._swish(values, slope, weight.shape[1])
            values = self._dense(values, weight, self._constant(self._padded(bias)))

        def pull_back(adjoints: list[Code]) -> list[Code]:
            weights = [weight.T for weight, _ in layers]
            # One output's weights fold into the matrix below, which saves a layer.
            if len(adjoints) == 1:
                backward = slopes[-1]
                weights = [*weights[:-2], weights[-2] * last_weight[0]]
            else:
                backward = self._stored(adjoints)
            for depth in reversed(range(len(weights))):
                backward = self._dense(
                    backward, weights[depth], None, slopes[depth - 1] if depth else None
                )
            by_feature = [
                b.load(self._at(backward, INDEX(index))) for index in range(len(features))
            ]
            if len(adjoints) == 1:
                return [w.mul(slope, adjoints[0]) for slope in by_feature]
            return by_feature

        return w.joint(
            features,
            [b.load(self._at(values, INDEX(n))) for n in range(len(last_weight))],
            pull_back,
        )

    def _first_layer(self, features: Vector, weight: np.ndarray, bias: np.ndarray) -> Code:
        """Features of the state alone are the same in every row, so they join the biases, with a
        unit in each lane."""
        b = self.b
        uniform = np.array([feature.uniform for feature in features])
        w = Writer(b, len(self._padded(bias)))

        def column(values: np.ndarray) -> Code:
            return b.load(
                b.bitcast(self._constant(self._padded(values)), w.floats.as_pointer()), align=4
            )

        total = column(bias)
        for n in np.flatnonzero(uniform).tolist():
            total = w.mul_add(
                w.spread(b.extract_element(features[n].code, INDEX(0))), column(weight[:, n]), total
            )
        biases = b.bitcast(self._variable(total), FLOAT.as_pointer())
        return self._dense(
            self._stored([f.code for f in features if not f.uniform]), weight[:, ~uniform], biases
        )

    def _constant(self, values: np.ndarray) -> Code:
        """Says where they will be among the weights."""
        self._weights.append(values.ravel())
        return self._at(self.packed, INDEX(sum(map(len, self._weights[:-1]))))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """Returns the values with zeros for the units that fill the last tile."""
        missing = math.prod(self._tiling(len(values))) - len(values)
        return np.concatenate([values, np.zeros((missing, *values.shape[1:]))])

    def _stored(self, values: list[Code]) -> Code:
        buffer = self._buffer(len(values))
        for index, value in enumerate(values):
            self.b.store(self.w.code(value), self._at(buffer, INDEX(index)))
        return buffer

    def _swish(self, values: Code, slopes: Code, units: int) -> None:
        """Turns u = −z / ln 2 into u σ(z), in place.

        Its derivative by u, σ + z σ (1 − σ), is kept for the way back.
        """
        # A unit's steps wait for each other, so two go side by side.
        at_once = 1 if units % 2 else 2
        b = self.b
        w = Writer(self.b, at_once * BLOCK_WIDTH)
        values, slopes = (b.bitcast(buffer, w.floats.as_pointer()) for buffer in (values, slopes))
        with self._loop(INDEX(0), INDEX(units // at_once)) as unit:
            u = b.load(self._at(values, unit), align=4)
            sigmoid = w.logistic2(u)
            swish = w.mul(u, sigmoid)
            b.store(swish, self._at(values, unit), align=4)
            if self.derivatives:
                rest = w.mul_add(sigmoid, math.log(2), -math.log(2))
                b.store(w.mul_add(swish, rest, sigmoid), self._at(slopes, unit), align=4)

    def _dense(self, inputs: Code, weight: np.ndarray, bias: Code, factors: Code = None) -> Code:
        """Returns (weight · inputs + bias) ⊙ factors, a tile of outputs at a time.

        Either pointer may be None.
        """
        b = self.b
        w = self.w
        units, fan_in = weight.shape
        tiles, tile = self._tiling(len(weight))
        table = self._constant(self._padded(weight).reshape(tiles, tile, fan_in).transpose(0, 2, 1))
        outputs = self._buffer(units)
        with self._loop(INDEX(0), INDEX(tiles)) as t:
            starts = [
                w.floats(None) if bias is None else w.spread(b.load(self._at(bias, t, tile, o)))
                for o in range(tile)
            ]
            for o, total in enumerate(
                self._products(inputs, self._at(table, t, tile * fan_in), fan_in, starts)
            ):
                if factors is None:
                    scaled = total
                else:
                    scaled = w.mul(total, b.load(self._at(factors, t, tile, o)))
                b.store(scaled, self._at(outputs, t, tile, o))
        return outputs

    def _products(self, inputs: Code, table: Code, fan_in: int, starts: list[Code]) -> list[Code]:
        """Returns one tile's outputs: `starts` plus the inputs times its `table` (fan_in, tile)."""
        b = self.b
        w = self.w
        tile = len(starts)
        biases = [self._variable(start) for start in starts]
        # A narrow tile keeps several sums of each output, or every product would wait for the one
        # before.
        chains = [
            biases,
            *(
                [self._variable(w.floats(None)) for _ in biases]
                for _ in range(self.tile // tile - 1)
            ),
        ]
        stride = max(len(chains), 2)

        def add_inputs(turn: Code, count: int) -> None:
            for n in range(count):
                x = b.load(self._at(inputs, turn, stride, n))
                for o, total in enumerate(chains[n % len(chains)]):
                    factor = w.spread(b.load(self._at(table, turn, stride * tile, n * tile + o)))
                    b.store(w.mul_add(factor, x, b.load(total)), total)

        with self._loop(INDEX(0), INDEX(fan_in // stride)) as turn:
            add_inputs(turn, stride)
        add_inputs(INDEX(fan_in // stride), fan_in % stride)
        return [reduce(w.add, map(b.load, parts)) for parts in zip(*chains, strict=True)]

    def _tiling(self, units: int) -> tuple[int, int]:
        tiles = max(-(-units // self.tile), 1)
        return tiles, -(-units // tiles)

    def _buffer(self, units: int) -> Code:
        return self.stack.alloca(self.w.floats, math.prod(self._tiling(units)))

    def _variable(self, initial: Code) -> Code:
        variable = self.stack.alloca(initial.type)
        self.b.store(initial, variable)
        return variable

    def _at(self, array: Code, index: Code, stride: int = 1, offset: int = 0) -> Code:
        return self.b.gep(
            array, [self.b.add(self.b.mul(index, INDEX(stride)), INDEX(offset))], inbounds=True
        )

    def _add_lanes(self, variable: Code, targets: list[Code]) -> None:
        vector = self.b.load(variable)
        kind = vector.type.element
        name = f"llvm.vector.reduce.fadd.v{self.w.width}{'f64' if kind == DOUBLE else 'f32'}"
        total = self.b.fpext(
            self.w.intrinsic(name, kind, kind(0), vector, flags=["reassoc"]), DOUBLE
        )
        for target in targets:
            self.b.store(self.b.fadd(self.b.load(target), total), target)

    @contextmanager
    def _loop(self, start: Code, stop: Code) -> Iterator[Code]:
        b = self.b
        counter = self._variable(start)
        test, body, after = (b.append_basic_block() for _ in range(3))
        b.branch(test)
        b.position_at_end(test)
        index = b.load(counter)
        b.cbranch(b.icmp_signed("<", index, stop), body, after)
        b.position_at_end(body)
        yield index
        b.store(b.add(index, INDEX(1)), counter)
        b.branch(test)
        b.position_at_end(after)


def _in_bits(layers: Layers) -> Layers:
    """Returns the same net, with every hidden unit in units of −ln 2, which saves its swish a
    product.
    """
    scales = [1.0, *[-1 / math.log(2)] * (len(layers) - 1), 1.0]
    return [
        (weight.astype(float) * (after / before), bias.astype(float) * after)
        for (weight, bias), (before, after) in zip(layers, pairwise(scales), strict=True)
    ]
