"""Arithmetic that writes LLVM code for a SIMD register of rows, and differentiates it in reverse.

With `lane_maths` it stands in for numpy: running a source's formulas on `Lanes` writes the
kernel's first layer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

FLOAT = ir.FloatType()
DOUBLE = ir.DoubleType()
INT = ir.IntType(32)
INDEX = ir.IntType(64)
_ROUNDER = 1.5 * 2**23  # adding it leaves a float's nearest integer in its low bits
_POWER_OF_TWO = (
    np.polynomial.Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5])
    .convert(kind=np.polynomial.Polynomial)
    .coef
)
# the least error for |f| ≤ ½, and none at its ends
_EVEN = 25.0457237
_ODD = 8.6801201

Code = Any  # an LLVM value


class Writer:
    """Writes instructions on vectors of `width` floats."""

    def __init__(self, builder: ir.IRBuilder, width: int) -> None:
        self.builder = builder
        self.width = width
        self.floats = ir.VectorType(FLOAT, width)
        self.ints = ir.VectorType(INT, width)
        self.tape: list[Lanes | Joint] = []

    def code(self, value: Code | float) -> Code:
        if isinstance(value, Real):
            return self.floats([float(np.float32(value))] * self.width)
        return value

    def add(self, a: Code, b: Code) -> Code:
        return self.builder.fadd(self.code(a), self.code(b), flags=["contract"])

    def sub(self, a: Code, b: Code) -> Code:
        return self.builder.fsub(self.code(a), self.code(b), flags=["contract"])

    def mul(self, a: Code, b: Code) -> Code:
        return self.builder.fmul(self.code(a), self.code(b), flags=["contract"])

    def div(self, a: Code, b: Code) -> Code:
        return self.builder.fdiv(self.code(a), self.code(b))

    def mul_add(self, a: Code, b: Code, c: Code) -> Code:
        return self.add(self.mul(a, b), c)

    def sqrt(self, x: Code) -> Code:
        return self.intrinsic(f"llvm.sqrt.v{self.width}f32", self.floats, x)

    def intrinsic(
        self, name: str, result: ir.Type, *arguments: Code, flags: Sequence[str] = ()
    ) -> Code:
        module = self.builder.module
        signature = ir.FunctionType(result, [a.type for a in arguments])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, arguments, fastmath=flags)

    def where(self, a: Code, comparison: str, b: Code, then: Code, otherwise: Code) -> Code:
        test = self.builder.fcmp_ordered(comparison, self.code(a), self.code(b))
        return self.builder.select(test, self.code(then), self.code(otherwise))

    def clip(self, x: Code, low: float, high: float) -> Code:
        x = self.where(x, "<", low, low, x)
        return self.where(x, ">", high, high, x)

    def spread(self, scalar: Code) -> Code:
        first = self.builder.insert_element(self.floats(ir.Undefined), scalar, INT(0))
        return self.builder.shuffle_vector(first, self.floats(ir.Undefined), self.ints(None))

    def polynomial(self, x: Code, coefficients: Any) -> Code:
        total = float(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.mul_add(total, x, float(coefficient))
        return total

    def _int(self, value: int) -> Code:
        return self.ints([value] * self.width)

    def exp2(self, x: Code) -> Code:
        """Returns 2^x for |x| < 126, to 2e-7: a polynomial in the fraction, with the integer added
        to its exponent bits.
        """
        b = self.builder
        shifted = b.fadd(x, self.code(_ROUNDER))
        power = self.polynomial(b.fsub(x, b.fsub(shifted, self.code(_ROUNDER))), _POWER_OF_TWO)
        exponent = b.shl(b.bitcast(shifted, self.ints), self._int(23))
        return b.bitcast(b.add(b.bitcast(power, self.ints), exponent), self.floats)

    def logistic2(self, x: Code) -> Code:
        """Returns 1 / (1 + 2^x), to 2e-7.

        With 2^f ≈ (f² + E + O f) / (f² + E − O f) for the fraction, one division serves.
        """
        b = self.builder
        x = self.clip(x, -60.0, 60.0)
        rounder = self.code(_ROUNDER + 127)
        shifted = b.fadd(x, rounder)
        fraction = b.fsub(x, b.fsub(shifted, rounder))
        whole = b.bitcast(b.shl(b.bitcast(shifted, self.ints), self._int(23)), self.floats)
        even = self.mul_add(fraction, fraction, _EVEN)
        above = self.mul_add(fraction, _ODD, even)
        below = self.mul_add(fraction, -_ODD, even)
        return self.div(below, self.mul_add(whole, above, below))

    def fraction(self, x: Code) -> Code:
        """Returns x less its nearest integer, for |x| < 2²²."""
        b = self.builder
        rounder = self.code(_ROUNDER)
        return b.fsub(x, b.fsub(b.fadd(x, rounder), rounder))

    def log(self, x: Code) -> Code:
        """Returns ln x = e ln 2 + 2 atanh((m − 1) / (m + 1)), for x = m 2^e with m in [√½, √2)."""
        b = self.builder
        bits = b.bitcast(x, self.ints)
        exponent = b.ashr(
            b.sub(bits, self._int(int(np.float32(math.sqrt(0.5)).view(np.int32)))), self._int(23)
        )
        mantissa = b.bitcast(b.sub(bits, b.shl(exponent, self._int(23))), self.floats)
        s = self.div(self.sub(mantissa, 1.0), self.add(mantissa, 1.0))
        series = self.mul(s, self.polynomial(self.mul(s, s), [2, 2 / 3, 2 / 5, 2 / 7]))
        return self.mul_add(b.sitofp(exponent, self.floats), math.log(2), series)

    def joint(
        self, inputs: Sequence[Lanes], outputs: list[Code], pull_back: PullBack
    ) -> list[Lanes]:
        """Returns the outputs of a function whose derivatives are cheaper together than one by one,
        such as a net.
        """
        node = Joint(inputs, [], pull_back)
        self.tape.append(node)
        node.outputs.extend(Lanes(self, output) for output in outputs)
        return node.outputs

    def gradient(self, output: Lanes, inputs: Sequence[Lanes]) -> list[Code | None]:
        """Returns ∂output/∂input in each lane; None where it is always zero."""
        adjoint: dict[int, Code] = {id(output): self.code(1.0)}
        for node in reversed(self.tape):
            if isinstance(node, Joint):
                pulled = node.pull_back([adjoint.get(id(result), 0.0) for result in node.outputs])
                terms = list(zip(node.inputs, pulled, strict=True))
            else:
                parents = node.parents if id(node) in adjoint else []
                terms = [
                    (parent, self.mul(adjoint[id(node)], slope())) for parent, slope in parents
                ]
            for parent, term in terms:
                if id(parent) in adjoint:
                    adjoint[id(parent)] = self.add(adjoint[id(parent)], term)
                else:
                    adjoint[id(parent)] = term
        return [adjoint.get(id(node)) for node in inputs]


Slope = Callable[[], Code]
# From derivatives by the outputs to derivatives by the inputs.
PullBack = Callable[[list[Code]], list[Code]]


class Joint(NamedTuple):
    """A step of the computation that has several outputs, whose derivatives go back together."""

    inputs: Sequence[Lanes]
    outputs: list[Lanes]
    pull_back: PullBack


class Lanes:
    """One number for each row of a block.

    `parents` pairs each operand with the derivative by it.
    """

    def __init__(
        self,
        writer: Writer,
        code: Code,
        parents: Sequence[tuple[Any, Slope]] = (),
        uniform: bool = False,
    ) -> None:
        """`uniform` says that all lanes are equal.

        It passes on to whatever is made of such alone.
        """
        self.writer = writer
        self.code = code
        self.parents = [(parent, slope) for parent, slope in parents if isinstance(parent, Lanes)]
        self.uniform: bool = (
            all(parent.uniform for parent, _ in self.parents) if self.parents else uniform
        )
        writer.tape.append(self)

    __array_ufunc__ = None  # so that a numpy number on the left leaves the operation to us

    def __add__(self, other: Lanes | float) -> Lanes:
        total = self.writer.add(self.code, code_of(other))
        return Lanes(self.writer, total, [(self, lambda: 1.0), (other, lambda: 1.0)])

    def __mul__(self, other: Lanes | float) -> Lanes:
        product = self.writer.mul(self.code, code_of(other))
        return Lanes(
            self.writer, product, [(self, lambda: code_of(other)), (other, lambda: self.code)]
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Lanes:
        return self * -1.0

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self + -other

    def __rsub__(self, other: float) -> Lanes:
        return -self + other

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return self * (1.0 / other)

    def __rtruediv__(self, other: float) -> Lanes:
        w = self.writer
        inverse = w.div(1.0, self.code)
        return Lanes(w, inverse, [(self, lambda: w.mul(w.mul(inverse, inverse), -1.0))]) * other

    def __abs__(self) -> Lanes:
        return self * (2.0 * (self >= 0.0) - 1.0)

    def __pow__(self, exponent: Lanes | float) -> Lanes:
        if isinstance(exponent, Lanes) or exponent % 1 or abs(exponent) > 16:
            return (self.log() * exponent).exp()
        power = 0.0 * self + 1.0
        for _ in range(abs(int(exponent))):
            power = power * self
        return power if exponent >= 0 else 1.0 / power

    def __rpow__(self, base: float) -> Lanes:
        return (self * math.log(base)).exp()

    # A comparison gives 1 where it holds and 0 elsewhere, and has no derivative.

    def __lt__(self, other: Lanes | float) -> Lanes:
        return self._compared("<", other)

    def __le__(self, other: Lanes | float) -> Lanes:
        return self._compared("<=", other)

    def __gt__(self, other: Lanes | float) -> Lanes:
        return self._compared(">", other)

    def __ge__(self, other: Lanes | float) -> Lanes:
        return self._compared(">=", other)

    def __and__(self, other: Lanes) -> Lanes:
        return self * other

    def __or__(self, other: Lanes) -> Lanes:
        return self + other > 0.0

    def __invert__(self) -> Lanes:
        return 1.0 - self

    def __bool__(self) -> bool:
        raise TypeError("rows cannot branch with `if`, `min` or `max`: use xp.where or xp.minimum")

    def _compared(self, comparison: str, other: Lanes | float) -> Lanes:
        holds = self.writer.where(self.code, comparison, code_of(other), 1.0, 0.0)
        uniform = self.uniform and (not isinstance(other, Lanes) or other.uniform)
        return Lanes(self.writer, holds, uniform=uniform)

    def log(self) -> Lanes:
        w = self.writer
        return Lanes(w, w.log(self.code), [(self, lambda: w.div(1.0, self.code))])

    def exp(self) -> Lanes:
        w = self.writer
        power = w.exp2(w.clip(w.mul(self.code, 1 / math.log(2)), -120.0, 120.0))
        return Lanes(w, power, [(self, lambda: power)])


def code_of(value: Lanes | float) -> Code:
    """Returns the LLVM value of lanes. A number stays as it is."""
    return value.code if isinstance(value, Lanes) else value
