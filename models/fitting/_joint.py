"""A model as a function of the estimates that it holds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from renewal import Model
from renewal.models.fitting._estimate import Estimate

_INVERSES = {"rate": "scale", "scale": "rate"}


class Use(NamedTuple):
    """An estimate in a model: the dotted keys that hold each parameter, and its own confidence.

    It `is_curved` if results must be solved again at its ends, rather than follow their slopes.
    """

    estimate: Estimate
    keys: Mapping[str, Sequence[str]]
    confidence: float
    is_curved: bool


def key_of(model: Model, table: str, name: str) -> str:
    """The key of a parameter in a table, which may hold a rate as a scale or the reverse."""
    if name in _INVERSES and model.get(f"{table}.{name}") is None:
        name = _INVERSES[name]
    return f"{table}.{name}"


def holds(model: Model, key: str, name: str, value: Any) -> bool:
    """Whether a key has the value of a parameter."""
    found, wanted = model.get(key), 1 / value if _is_inverse(key, name) else value
    # One fitted shape may stand for each of a model's profiles.
    is_alike = found is not None and np.shape(value) in (np.shape(found), ())
    return is_alike and np.allclose(found, wanted, rtol=1e-12, atol=0)


def _is_inverse(key: str, name: str) -> bool:
    return key.rpartition(".")[2] == _INVERSES.get(name)


class Joint:
    """The numbers of several estimates in a row, and the model as a function of them."""

    def __init__(self, model: Model, uses: Sequence[Use], confidence: float) -> None:
        self.model = model
        self.point = np.concatenate([use.estimate.point for use in uses])
        self.covariance = block_diag(*(use.estimate.covariance for use in uses))
        self.links: dict[str, tuple[np.ndarray, bool]] = {}
        ends, tangents, start = [], [], 0
        for estimate, keys, own, _ in uses:
            span = np.arange(start, start := start + estimate.point.size)
            for name, places in estimate.named(span).items():
                self.links |= {key: (places, _is_inverse(key, name)) for key in keys.get(name, ())}
            axes = estimate.axes(own, confidence)
            ends.append(np.tile(self.point, (len(axes), 2, 1)))
            tangents.append(np.zeros(ends[-1].shape))
            ends[-1][..., span], tangents[-1][..., span] = axes, estimate.tangents(axes)
        self.ends, self.tangents = np.concatenate(ends), np.concatenate(tangents)
        firsts = np.cumsum([0, *map(len, ends)])
        self.widening: Any = sum(
            use.estimate.widened(first, firsts[-1])
            for use, first in zip(uses, firsts, strict=False)
        )
        self.is_curved = any(use.is_curved for use in uses)
        # A deviation at 0 has no variance, and a model may have no derivative there.
        errors = np.diag(self.covariance)
        self.keys = tuple(key for key, (places, _) in self.links.items() if errors[places].any())

    def moved(self, point: np.ndarray) -> Model:
        """The model with other values of the estimates. It raises if they break a rule."""
        return self.model.replace(
            {
                key: np.broadcast_to(
                    point[places] ** (-1.0 if inverse else 1.0), np.shape(self.model.get(key))
                )
                for key, (places, inverse) in self.links.items()
            }
        )

    def chain(self, by_key: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        """From the derivatives of a quantity of this shape in the keys, to those in the numbers."""
        slopes = np.zeros((*shape, self.point.size))
        for key in self.keys:
            places, inverse = self.links[key]
            slope = np.reshape(by_key[key], (*shape, places.size, -1)).sum(axis=-1)
            slopes[..., places.ravel()] += -slope / self.point[places] ** 2 if inverse else slope
        return slopes
