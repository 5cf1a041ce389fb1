"""A user's law never passes for one of the package's."""

import jax.numpy as jnp
import pytest
import scipy.stats

from renewal import InputError, laws
from renewal.models import RenewalProcess
from renewal.parameters import number


def test_a_law_with_the_name_of_one_of_ours_does_not_replace_it(monkeypatch):
    monkeypatch.setattr(laws._law._NAMES, "_theirs", {})

    class Lognormal(laws.Law):
        name = "lognormal"
        mu: float = number()
        sigma: float = number(above=0)

        def survival(self, time):
            return jnp.exp(-time)

    model = RenewalProcess(lifetime=scipy.stats.lognorm(0.5, scale=2), time=3)
    assert type(model.lifetime) is laws.law_class("lognormal") is laws.Lognormal
    with pytest.raises(InputError, match="could be renewal's Lognormal or your Lognormal"):
        laws.Law._chosen({"law": "lognormal"})
