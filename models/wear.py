"""The stationary gamma process of wear."""

from collections.abc import Iterator
from dataclasses import KW_ONLY

import jax

from renewal import InputError
from renewal.parameters import Parameters, Rule, number


class GammaWear(Parameters):
    """Wear whose increment over a time t has a gamma law of shape ``shape * t``.

    Parameters
    ----------
    shape
        α, per unit of time. The usage model takes one per profile.
    rate, scale
        Exactly one of them, by keyword; each is the other's inverse. The papers call both β.
    """

    _: KW_ONLY
    shape: jax.Array = number(above=0, ndim=(0, 1))
    rate: jax.Array | None = number(above=0, default=None)
    scale: jax.Array | None = number(above=0, default=None)

    def rules(self) -> Iterator[Rule]:
        if (self.rate is None) == (self.scale is None):
            given = "neither is" if self.rate is None else "both are"
            raise InputError(f"rate and scale: give exactly one (scale = 1 / rate); {given} given")
        return super().rules()

    @property
    def inverse_scale(self) -> jax.Array:
        """The rate, whichever of the two was given."""
        return self.rate if self.scale is None else 1 / self.scale  # type: ignore[return-value]
