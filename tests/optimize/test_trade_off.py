"""Trade-off curves of small formulas whose curves are known exactly."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure

from renewal import InputError, trade_off
from tests.toy_optima import Level, Lot, close


def test_trade_off_follows_the_exact_curve():
    model = Lot(size=[1, 1], setup=[9, 36])
    curve = trade_off(model, {"size": (0.1, 10)}, minimize=["cost_rate", "stock"], points=6)
    cost, stock = curve["cost_rate"].value, curve["stock"].value
    assert len(cost) == 6
    assert (cost[0], stock[-1]) == close((18 * math.sqrt(2), 0.2))
    inside = curve.at["size"].min(axis=1) > 0.1
    assert inside.sum() >= 4
    assert cost[inside] == close(81 / stock[inside] + 2 * stock[inside], 1e-6)
    assert list(curve.to_frame())[:3] == ["size.0", "size.1", "cost_rate"]
    assert curve.plot(ax=Figure().subplots()).lines[0].get_xdata() == close(stock)


def test_no_point_of_a_broken_trade_off_is_dominated():
    curve = trade_off(Level(), "level", minimize=["waves", "risk"], points=9)
    x = np.linspace(0, 10, 20001)
    waves = 2 + np.cos(2 * x) + 0.02 * (x - 7) ** 2
    assert len(curve.at["level"]) == 9
    for level, value in zip(curve.at["level"], curve["waves"].value, strict=True):
        assert value <= waves[x <= level].min() + 1e-6


def test_a_trade_off_without_an_end_is_cut_short():
    curve = trade_off(Lot(), "size", minimize=["cost_rate", "stock"], points=3)
    assert curve["cost_rate"].value[[0, -1]] == close([8, 80])
    assert "stock has no optimum" in curve.notes[0]


def test_results_that_agree_have_no_trade_off():
    curve = trade_off(Level(), "level", minimize=["bowl", "pair"])
    assert curve.at["level"] == close([3])
    assert "no trade-off" in repr(curve)
    with pytest.raises(InputError, match="two different results"):
        trade_off(Level(), "level", minimize="bowl")
