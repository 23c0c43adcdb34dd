"""Elementary functions as polynomials on lanes: libm's are scalar calls.

Their relative error is about 1e-6 in float32 and 1e-14 in float64.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from streamfilter.kernels.lanes import filled, where, within
from streamfilter.kernels.trace import Lanes, traced
from streamfilter.kernels.value import F32, F64, I64, U32, Value


class _Format(NamedTuple):
    integer: Any
    mantissa_bits: int
    exponent_bias: int
    exp_limit: float
    exp_terms: int
    log_terms: int


_FORMATS = {F32: _Format(U32, 23, 127, 86.0, 5, 4), F64: _Format(I64, 52, 1023, 707.0, 11, 10)}


@traced
def sqrt(x: Lanes) -> Lanes:
    return x.intrinsic("sqrt")


@traced
def floor(x: Lanes) -> Lanes:
    return x.intrinsic("floor")


@traced
def absolute(x: Lanes) -> Lanes:
    return x.intrinsic("fabs")


@traced
def multiply_add(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    return a.intrinsic("fmuladd", b, c)


def polynomial(x: Lanes, coefficients: Sequence[Any]) -> Lanes:
    """Lowest power first.

    float32 serves long loops over particles, where Horner's scheme has the fewest instructions. float64 serves
    the EIS recursion, where Estrin's has the shortest chain of dependent ones.
    """
    terms = list(coefficients)
    while len(terms) > 1 and x.element == F32:
        terms[-2:] = [multiply_add(x, terms[-1], terms[-2])]
    while len(terms) > 1:
        pairs = [multiply_add(x, terms[i + 1], terms[i]) for i in range(0, len(terms) - 1, 2)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0] if isinstance(terms[0], Value) else filled(x, terms[0])


@cache
def _exp_coefficients(terms: int) -> list[float]:
    """(eʳ − 1)/r for |r| ≤ ln(2)/2: its Taylor series, shortened in the Chebyshev basis to spread the error."""
    taylor = Polynomial([1 / math.factorial(k + 1) for k in range(16)])
    series = taylor.convert(kind=Chebyshev, domain=[-0.35, 0.35]).truncate(terms)
    return list(series.convert(kind=Polynomial).coef)


def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """(2ⁿ, f) with exp(x) = 2ⁿ·(1 + f), for an x within the format's limit."""
    form = _FORMATS[x.element]
    # Adding this rounds to an integer and leaves the biased exponent in the low bits.
    rounder = 1.5 * 2.0**form.mantissa_bits + form.exponent_bias
    shifted = multiply_add(x, 1 / math.log(2), rounder)
    power = shifted - rounder
    rest = multiply_add(power, -math.log(2), x)
    series = polynomial(rest, _exp_coefficients(form.exp_terms))
    return (shifted.view(form.integer) << form.mantissa_bits).view(x.element), rest * series


def unchecked_exp(x: Lanes) -> Lanes:
    scale, fraction = _exp_parts(x)
    return multiply_add(scale, fraction, scale)


@traced
def exp(x: Lanes) -> Lanes:
    """Saturates where the true value would overflow or underflow: it is always finite and positive."""
    return unchecked_exp(within(x, _FORMATS[x.element].exp_limit))


@traced
def expm1(x: Lanes) -> Lanes:
    scale, fraction = _exp_parts(within(x, _FORMATS[x.element].exp_limit))
    return multiply_add(scale, fraction, scale - 1.0)


@traced
def log(x: Lanes) -> Lanes:
    """For x ≥ 0; log(0) is that of the smallest normal number, roughly."""
    form = _FORMATS[x.element]
    one, root_half = (filled(x, number).view(form.integer) for number in (1.0, math.sqrt(0.5)))
    bits = x.view(form.integer) + (one - root_half)  # puts the mantissa between √½ and √2
    power = (bits >> form.mantissa_bits).to(U32).to(x.element) - form.exponent_bias
    mantissa = ((bits & (2**form.mantissa_bits - 1)) + root_half).view(x.element)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(form.log_terms)])
    return multiply_add(power, math.log(2), ratio * series)


@traced
def log1p(x: Lanes) -> Lanes:
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@cache
def _tail_coefficients() -> list[float]:
    """log(erfc(x)·exp(x²)/t) is smooth in t = 2/(2 + x); interpolate it for x up to 26."""

    def smooth_part(ts: Any) -> Any:
        return np.array([math.log(math.erfc(2 / t - 2) / t) + (2 / t - 2) ** 2 for t in ts])

    series = Chebyshev.interpolate(smooth_part, 15, domain=[1 / 14, 1])
    return list(series.convert(kind=Polynomial).coef)


@traced
def normal_cdf(z: Lanes) -> Lanes:
    """In float64, with a relative error near 1e-10 far into the lower tail."""
    x = absolute(z) * math.sqrt(0.5)
    t = 2.0 / (2.0 + x)
    tail = 0.5 * t * exp(polynomial(t, _tail_coefficients()) - x * x)
    return where(z < 0.0, tail, 1.0 - tail)
