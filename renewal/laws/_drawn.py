"""Arithmetic on a law: ``found * kept`` is a number that is still to be drawn."""

from typing import Any

import equinox as eqx

from renewal.errors import InputError


class Arithmetic:
    """Sums, differences, products and quotients with numbers, each of which gives a `Drawn`."""

    # NumPy's numbers then leave the operation to these methods.
    __array_ufunc__ = None

    def __add__(self, other: Any) -> "Drawn":
        return self._mapped(_number(other), 1.0)

    def __sub__(self, other: Any) -> "Drawn":
        return self._mapped(-_number(other), 1.0)

    def __rsub__(self, other: Any) -> "Drawn":
        return self._mapped(_number(other), -1.0)

    def __mul__(self, other: Any) -> "Drawn":
        return self._mapped(0.0, _number(other))

    def __truediv__(self, other: Any) -> "Drawn":
        return self._mapped(0.0, 1 / _number(other))

    def __rtruediv__(self, other: Any) -> "Drawn":
        raise InputError("nothing can be divided by a law. Give the law of the inverse instead")

    def __neg__(self) -> "Drawn":
        return self._mapped(0.0, -1.0)

    __radd__ = __add__
    __rmul__ = __mul__

    def _mapped(self: Any, offset: Any, factor: Any) -> "Drawn":
        return Drawn(self, offset, factor)


class Drawn(Arithmetic, eqx.Module):
    """The random number ``offset + factor * T``, for T of a law."""

    law: Any
    offset: Any
    factor: Any

    def _mapped(self, offset: Any, factor: Any) -> "Drawn":
        return Drawn(self.law, offset + factor * self.offset, factor * self.factor)


def _number(value: Any) -> Any:
    if isinstance(value, Arithmetic):
        raise InputError(
            "two laws cannot be combined, nor one with itself. Write the expression so that a "
            "law occurs once, as in (1 - efficiency) * found"
        )
    return value
