import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.special import gammaincc

from renewal.validation import usage_figures


def test_figure_2_has_its_minimum_far_above_the_printed_one():
    curves = usage_figures.figure_2()
    best = min(curves.cost_rates, key=lambda name: curves.cost_rates[name].min())
    assert (best, curves.x[curves.cost_rates[best].argmin()]) == ("period 2", 12)
    assert curves.cost_rates[best].min() == pytest.approx(3.52, abs=0.005)
    assert len(repr(curves).splitlines()) == 2 + len(curves.x)
    assert curves.to_frame()[best].idxmin() == 12
    assert len(curves.plot(ax=Figure().subplots()).lines) == 5


def test_figure_4_with_a_frozen_profile_and_free_usage_leaves_only_ubm_apart(monkeypatch):
    monkeypatch.setattr(usage_figures, "_PERIODS", range(4, 6))
    monkeypatch.setattr(usage_figures, "_USAGE_PERIODS", (1,))
    costs = usage_figures.figure_4(0.0, switching=[0.0]).cost_rates
    assert costs["HUBM1"] == pytest.approx(costs["HBM"], rel=1e-5)
    assert costs["HUBM2"] == pytest.approx(costs["HBM"], rel=1e-5)

    def by_age(age):
        return (20 + 80 * gammaincc(age, 20) + 30 * quad(gammaincc, 0, age, args=(20,))[0]) / age

    assert costs["UBM"] == pytest.approx([minimize_scalar(by_age, (5, 12, 20)).fun])
