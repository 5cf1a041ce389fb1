"""Seeded landscapes with many basins. The answer must be as good as that of brute force."""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from renewal import Model, ToleranceError, optimize
from renewal.parameters import number

SEEDS = range(3)


def wells(x, centres, widths, depths, xp):
    """Round wells in a shallow bowl. The keys lie along the last axis of `x`."""
    distances = xp.sum((x[..., None, :] - centres) ** 2, axis=-1)
    bowl = 0.3 * xp.sum((x - 0.5) ** 2, axis=-1)
    return 5 + bowl - xp.sum(depths * xp.exp(-distances / (2 * widths**2)), axis=-1)


def waves(x, centre, frequency, xp):
    """An egg crate, tilted so little that its deepest hollows differ by a few thousandths."""
    return 5 + xp.sum(xp.cos(frequency * x + 9 * centre) + 0.5 * (x - centre) ** 2, axis=-1)


def dips(u, far, width, xp):
    """In the logarithm of a size: a dip at 1, and a deeper one far away."""
    return 2 - 1 / (1 + u**2) - 1.3 * xp.exp(-(((u - far) / width) ** 2))


class Wells(Model):
    _: KW_ONLY
    x: jax.Array = number(at_least=0, at_most=1, ndim=1)
    centres: jax.Array = number(ndim=2)
    widths: jax.Array = number(ndim=1)
    depths: jax.Array = number(ndim=1)

    def evaluate(self, grid):
        return {"cost": wells(self.x, self.centres, self.widths, self.depths, jnp)}


class Waves(Model):
    _: KW_ONLY
    x: jax.Array = number(at_least=0, at_most=1, ndim=1)
    centre: jax.Array = number(ndim=1)
    frequency: jax.Array = number(ndim=1)

    def evaluate(self, grid):
        cost = waves(self.x, self.centre, self.frequency, jnp)
        return {"cost": cost, "bowl": jnp.sum((self.x - 0.4) ** 2)}


class Dips(Model):
    _: KW_ONLY
    size: jax.Array = number(above=0, default=1.0)
    level: jax.Array = number(at_least=0, at_most=1, default=0.0)
    far: jax.Array = number()
    width: jax.Array = number()

    def evaluate(self, grid):
        return {
            "cost": dips(jnp.log(self.size), self.far, self.width, jnp) + (self.level - 0.3) ** 2
        }


def lattice(keys):
    marks = np.linspace(0, 1, {1: 20001, 2: 201}[keys])
    return np.stack(np.meshgrid(*[marks] * keys), axis=-1)


def check_wells(seed, keys):
    rng = np.random.default_rng(seed)
    count = rng.integers(3, 25)
    widths = rng.uniform(0.03, 0.08, count) / (4 if keys == 1 else 1)
    shape = {
        "centres": rng.random((count, keys)),
        "widths": widths,
        "depths": rng.uniform(0.3, 1, count),
    }
    best = optimize(Wells(x=np.zeros(keys), **shape), "x", minimize="cost")
    assert best["cost"].value <= wells(lattice(keys), **shape, xp=np).min() + 1e-9
    return best


def check_waves(seed, keys):
    rng = np.random.default_rng(seed)
    shape = {
        "centre": rng.random(keys),
        "frequency": rng.uniform(15, 40, keys) * (8 if keys == 1 else 1),
    }
    best = optimize(Waves(x=np.zeros(keys), **shape), "x", minimize="cost")
    assert best["cost"].value <= waves(lattice(keys), **shape, xp=np).min() + 1e-9
    return best


def check_islands(seed, keys):
    """The requirement holds only in the hollows of the waves."""
    rng = np.random.default_rng(seed)
    shape = {"centre": rng.random(keys), "frequency": rng.uniform(10, 25, keys) * (3 - keys) ** 2}
    bound, x = 5 - 0.6 * keys, lattice(keys)
    best = optimize(
        Waves(x=np.zeros(keys), **shape), "x", maximize="bowl", require=f"cost<={bound}"
    )
    assert best["cost"].value <= bound
    assert (
        best["bowl"].value
        >= np.sum((x - 0.4) ** 2, -1)[waves(x, **shape, xp=np) <= bound].max() - 1e-9
    )
    return best


def check_dips(seed, keys):
    rng = np.random.default_rng(seed)
    far, width = rng.choice([-1, 1]) * rng.uniform(12, 85), rng.uniform(1, 3)
    model = Dips(level=0.3, far=far, width=width)
    best = optimize(model, ["size", "level"][:keys], minimize="cost")
    assert best["cost"].value <= dips(np.linspace(-92, 92, 20001), far, width, np).min() + 1e-9
    assert best.others[0].at["size"] == pytest.approx(1)
    return best


@pytest.mark.parametrize("keys", [1, 2])
@pytest.mark.parametrize("check", [check_wells, check_waves, check_islands, check_dips])
def test_the_deepest_basin_is_found(check, keys):
    for seed in SEEDS:
        assert check(seed, keys).status == "optimal", seed


def test_more_basins_than_the_scan_can_resolve_are_not_called_optimal(monkeypatch):
    monkeypatch.setattr("renewal._optimize._search.MOST_POINTS", 200)
    with pytest.raises(ToleranceError, match="too many local optima") as failure:
        optimize(Waves(x=[0, 0], centre=[0.3, 0.6], frequency=[90, 70]), "x", minimize="cost")
    assert failure.value.solution.status == "unconfirmed"
