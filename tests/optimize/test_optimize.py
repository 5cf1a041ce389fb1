"""The optimiser on small formulas whose optima are known exactly."""

import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq

from renewal import InputError, ToleranceError, optimize
from renewal._programs import _compiler
from renewal.parameters import count
from tests.toy_optima import Ageing, Level, Lot, Rounds, Trouble, Visit, close


@pytest.mark.parametrize("seed", range(8))
def test_finds_the_optimum_in_any_units_from_any_start(seed):
    setup, holding, start = 10 ** np.random.default_rng(seed).uniform(-9, 9, 3)
    best = optimize(Lot(size=start, setup=setup, holding=holding), "size", minimize="cost_rate")
    assert best.at["size"] / math.sqrt(setup / holding) == close(1)
    assert best["cost_rate"].value / math.sqrt(setup * holding) == close(2)
    assert (best.status, best.on_bound, best.others) == ("optimal", {}, ())


def test_leeway_is_where_the_cost_is_one_per_cent_higher():
    best = optimize(Lot(), "size", minimize="cost_rate")
    assert best.leeway["size"] == close(tuple(sorted(np.roots([2, -8.08, 8]))), 1e-4)


def test_a_list_moves_whole_or_by_entry():
    model = Lot(size=[1, 1], setup=[8, 50])
    assert optimize(model, "size", minimize="cost_rate").at["size"] == close([2, 5])
    assert optimize(model, "size.1", minimize="cost_rate").model.size == close([1, 5])
    best = optimize(model, {"size": ([3, 1], 4)}, minimize="cost_rate")
    assert best.at["size"].tolist() == [3, 4]
    assert best.on_bound == {"size.0": "lower", "size.1": "upper"}


def test_results_at_a_time_are_reported_and_can_be_the_objective():
    for objective in ("cost", "cost_rate"):
        assert optimize(Lot(time=3), "size", minimize=objective)["cost"].value == close(24)


@pytest.mark.parametrize("start", [0, 1.6, 5, 10])
def test_the_global_minimum_wins_and_the_others_are_reported(start):
    best = optimize(Level(level=start), "level", minimize="waves")
    roots = [
        brentq(lambda x: -2 * math.sin(2 * x) + 0.04 * (x - 7), at - 0.5, at + 0.5)
        for at in (7.85, 4.7, 1.6)
    ]
    assert best.at["level"] == close(roots[0])
    assert [other.at["level"] for other in best.others] == close([*roots[1:], 10], 1e-4)


def test_maximum_on_the_models_own_bound():
    best = optimize(Level(), "level", maximize="bowl")
    assert (best.at["level"], best.on_bound) == (10, {"level": "upper"})
    assert [(other.at["level"], other.value) for other in best.others] == [(0, 10)]
    assert best.gradient("ceiling")["level"]["ceiling"] == close(1)
    assert best.gradient("ceiling")["bowl"]["ceiling"] == close(14)


@pytest.mark.parametrize("over", [["level", "floor"], ["floor", "level"]])
def test_keys_that_bound_each_other(over):
    best = optimize(Level(level=1, floor=0.5), over, minimize="pair")
    assert [best.at["level"], best.at["floor"]] == close([5.5, 5.5])
    slopes = best.gradient("centre")
    assert [slopes["level"]["centre"], slopes["floor"]["centre"]] == close([0.5, 0.5], 1e-6)


def test_a_key_without_any_bound():
    best = optimize(Level(centre=-1e6), "centre", minimize="bowl")
    assert best.at["centre"] == close(5)


@pytest.mark.parametrize(
    ("kind", "expected"), [("kink", 3), ("jump", 3), ("hole", 4), ("pit", 3), ("mirage", 3)]
)
def test_kinks_jumps_and_failed_solves(kind, expected):
    best = optimize(Trouble(kind=kind), "level", minimize="cost")
    assert best.at["level"] == close(expected, 1e-6)
    assert 1 <= best["cost"].value < 4.001


def test_leeway_stops_at_the_first_ridge():
    best = optimize(Trouble(kind="teeth"), {"level": (3, 8)}, minimize="cost")
    reach = brentq(lambda d: 1e-3 * d**2 + 0.02 * math.sin(4 * d) ** 2 - 0.01, 0, 0.3)
    assert best.leeway["level"] == close((5 - reach, 5 + reach), 1e-4)


def test_the_error_of_a_key_covers_its_drift_with_the_grid():
    best = optimize(Trouble(kind="drift"), "level", minimize="cost")
    assert 0 < abs(best.at["level"] - 3) <= best.at_error["level"] < 3e-4


def test_an_optimum_that_never_settles_is_not_confirmed():
    with pytest.raises(ToleranceError, match="did not settle") as failure:
        optimize(Trouble(kind="restless"), "level", minimize="cost")
    assert failure.value.solution.status == "unconfirmed"


def test_a_model_that_always_fails_has_no_answer():
    with pytest.raises(ToleranceError, match="not a finite number at any value of level"):
        optimize(Trouble(kind="nothing"), "level", minimize="cost")


@pytest.mark.parametrize("start", [1e-9, 500, 1e12, math.inf])
@pytest.mark.parametrize("scale", [1e-6, 1000, 1e9])
def test_a_dip_before_a_plateau(start, scale):
    best = optimize(Ageing(age=start, scale=scale), "age", minimize="cost_rate")
    assert best.at["age"] / scale == close(0.49304696)
    assert best.others == ()


@pytest.mark.parametrize("shape", [0.5, 1])
def test_no_finite_optimum(shape):
    best = optimize(Ageing(shape=shape), "age", minimize="cost_rate")
    assert (best.at["age"], best.status, best.converged) == (math.inf, "no-optimum", True)
    assert best["cost_rate"].value == close(5 / (1000 * math.gamma(1 + 1 / shape)))
    assert best.gradient("scale")["age"]["scale"] == 0
    assert "no finite optimum" in best.notes[0]


@pytest.mark.parametrize(("objective", "side"), [("stock", "lower"), ("orders", "upper")])
def test_an_end_that_cannot_be_reached_is_no_optimum(objective, side):
    best = optimize(Lot(), "size", minimize=objective)
    assert (best.status, best.on_bound) == ("no-optimum", {"size": side})


def test_a_key_without_effect_keeps_its_value():
    best = optimize(Lot(), ["size", "unused"], minimize="cost_rate")
    assert dict(best.at) == {"size": close(2), "unused": 3}
    assert "unused has no effect" in best.notes[0]


def test_a_binding_requirement_is_met_and_a_slack_one_is_ignored():
    best = optimize(Lot(), "size", minimize="cost_rate", require=["stock<=1.5", "orders <= 9"])
    assert best["stock"].value <= 1.5
    assert best.at["size"] == close(1.5)
    assert best.binding == ("stock <= 1.5",)
    assert best.leeway["size"][1] == close(1.5)


def test_a_requirement_on_a_tiny_probability():
    best = optimize(Level(centre=9), "level", minimize="bowl", require="risk<=1e-12")
    assert best.at["level"] == close(10 + math.log(1e-12) / 5)
    assert best.gradient("ceiling")["level"]["ceiling"] == close(1)


def test_a_requirement_shared_by_two_numbers():
    # The sizes are in the ratio of the roots of their setup costs.
    model = Lot(size=[1, 1], setup=[9, 36])
    best = optimize(model, "size", minimize="cost_rate", require="stock<=3")
    assert best.at["size"] == close([1, 2])
    slopes = best.gradient("setup")
    assert slopes["size"]["setup"] == close(np.array([[4, -1], [-4, 1]]) / 108, 1e-6)
    assert slopes["cost_rate"]["setup"] == close([1, 0.5], 1e-6)


def test_a_feasible_region_narrower_than_the_scan():
    best = optimize(Level(), "level", minimize="risk", require="bowl<=1.0001")
    assert best.at["level"] == close(2.99, 1e-6)


def test_requirements_that_cannot_be_met_give_the_nearest_point():
    with pytest.raises(ToleranceError, match=r"bowl <= 0.5 \(the nearest point gives 1\)") as error:
        optimize(Level(), "level", minimize="risk", require="bowl<=0.5")
    nearest = error.value.solution
    assert (nearest.status, nearest.at["level"]) == ("infeasible", close(3, 1e-4))


@pytest.mark.parametrize("target", [1.2, 6.4, 40.3])
def test_a_whole_number_with_a_continuous_one(target):
    best = optimize(Rounds(level=1, period=2, target=target), ["level", "period"], minimize="cost")
    assert dict(best.at) == {"level": close(9 / round(target)), "period": round(target)}
    assert best.others == ()


def test_a_whole_number_alone():
    best = optimize(Rounds(level=3, period=8, target=3.4), {"period": (1, 8)}, minimize="cost")
    assert (best.at["period"], best.leeway["period"], best.others) == (3, (3, 3), ())


def test_lists_of_whole_and_continuous_numbers():
    model = Rounds(level=[1, 1, 1], period=[1, 1, 1], target=[7.2, 2.9, 11])
    best = optimize(model, {"level": None, "period": (1, 8)}, minimize="cost")
    assert best.at["period"].tolist() == [7, 3, 8]
    assert best.at["level"] == close([9 / 7, 3, 9 / 8])
    assert best.on_bound == {"period.2": "upper"}
    assert best.evaluations < 1000


def test_a_table_stands_for_its_continuous_numbers():
    model = Rounds(level=1, period=1, target=1, visits=(Visit(gap=1), Visit(gap=1e5)))
    best = optimize(model, "visits", minimize="cost")
    assert dict(best.at) == {"visits.0.gap": close(2), "visits.1.gap": close(3)}


def test_jax_differentiates_the_optimum_once():
    def best(setup):
        found = optimize(Lot(setup=setup), "size", minimize="cost_rate")
        return jnp.stack([found.at["size"], found["cost_rate"].value, found["orders"].value])

    for mode in (jax.jacfwd, jax.jacrev):
        assert np.asarray(mode(best)(8.0)) == close([1 / 8, 1 / 2, -1 / 32])
    with pytest.raises(InputError, match="first derivatives only"):
        jax.hessian(best)(8.0)
    with pytest.raises(InputError, match="jit or vmap"):
        jax.jit(best)(8.0)


def test_gradient_in_a_whole_model():
    slopes = jax.grad(lambda model: optimize(model, "size", minimize="cost_rate").at["size"])(Lot())
    assert [slopes.size, slopes.setup, slopes.holding] == close([0, 1 / 8, -1 / 2])


def test_new_parameters_are_not_traced_again():
    traces = []

    class Counted(Lot):
        def evaluate(self, grid):
            traces.append(grid)
            return super().evaluate(grid)

    optimize(Counted(), "size", minimize="cost_rate")
    before = len(traces)
    optimize(Counted(setup=700, size=4), "size", minimize="cost_rate")
    assert len(traces) == before > 0


def test_a_third_search_compiles_what_the_first_two_interpret(monkeypatch):
    class Repeated(Lot):
        pass

    def compile_and_count(*given):
        counts[-1] += given[-1]
        return true(*given)

    counts, true = [], _compiler.compiling
    monkeypatch.setattr(_compiler, "compiling", compile_and_count)
    for _ in range(3):
        counts.append(0)
        assert optimize(Repeated(), "size", minimize="cost_rate").at["size"] == close(2)
    assert counts[:2] == [0, 0]
    assert counts[2] > 0


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ("sise", {}, "Did you mean 'size'"),
        ("kind", {}, "kind = 'plain' is not a number"),
        ("time", {}, "time is not set"),
        ([], {}, "at least one key"),
        (["size", "size"], {}, "size is given twice"),
        ({"size": (3, 2)}, {}, "3 to 2, are empty"),
        ({"size": (-3, -2)}, {}, "the model allows 0 to inf"),
        ({"size": (1, math.nan)}, {}, "bounds of size"),
        ({"size": 4}, {}, "bounds of size"),
        ("size", {"minimize": "costs"}, "Choose from: cost_rate, stock, orders"),
        ("size", {"maximize": "stock"}, "exactly one"),
        ("size", {"minimize": None}, "exactly one"),
        ("size", {"require": "stock=3"}, "must have the form"),
        ("size", {"require": "stock<=many"}, "finite number"),
        ("size", {"require": "stocks<=3"}, "Did you mean 'stock'"),
        ("size", {"tol": -1}, "tol = -1"),
    ],
)
def test_bad_input(over, options, message):
    with pytest.raises(InputError, match=message):
        optimize(Lot(), over, **({"minimize": "cost_rate"} | options))


def test_an_objective_at_several_times_is_refused():
    with pytest.raises(InputError, match="Give a single time"):
        optimize(Lot(time=[1, 2]), "size", minimize="cost")


def test_display():
    best = optimize(Level(), "level", minimize="waves")
    assert "other local optimum" in repr(best)
    assert "within 1 %" in best._repr_html_()
    assert best.to_frame().loc["level", "value"] == best.to_arrays()["level"] == best.at["level"]
    ax = best.plot(ax=Figure().subplots())
    x, y = ax.lines[0].get_data()
    assert y == close(2 + np.cos(2 * x) + 0.02 * (x - 7) ** 2)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("level", "waves")


class Far(Lot):
    """Costs whose scale no parameter shows."""

    shape: str = eqx.field(static=True, kw_only=True)

    def evaluate(self, grid):
        x, dip = self.size, jnp.exp(-(jnp.log(self.size / 1e7) ** 2) / 40)
        costs = {
            "power": 1 / x + x / 1e50,
            "slow start": 2 - x / 1e12 + (x / 1e12) ** 2,
            "ridge": 1 + jnp.log(x) ** 2 / (1 + (x / 20) ** 2) - dip / 2,
            "size limit": jnp.where(x < 1e6, 1 / x, jnp.nan),
        }
        return {"cost": costs[self.shape]}


@pytest.mark.parametrize(("shape", "size"), [("power", 1e25), ("slow start", 5e11), ("ridge", 1e7)])
def test_an_optimum_far_beyond_the_first_window(shape, size):
    best = optimize(Far(shape=shape), "size", minimize="cost")
    assert (best.status, best.at["size"]) == ("optimal", close(size, 1e-4))


def test_a_search_that_cannot_go_on_says_so():
    with pytest.raises(ToleranceError, match=r"search stopped at size = 1e\+06") as failure:
        optimize(Far(shape="size limit"), "size", minimize="cost")
    assert failure.value.solution.status == "search-limit"


@pytest.mark.parametrize("target", [13, 742, 250_000])
def test_whole_numbers_are_searched_over_decades(target):
    best = optimize(Rounds(level=0, period=1, target=target), "period", minimize="cost")
    assert (best.status, best.at["period"]) == ("optimal", target)


def test_whole_numbers_past_the_last_window_are_no_conclusion():
    model = Rounds(level=0, period=1, target=1e7)
    assert optimize(model, "period", minimize="cost", strict=False).status == "search-limit"
    assert optimize(model, {"period": (1, 1e8)}, minimize="cost").at["period"] == 1e7


@pytest.mark.parametrize("seed", range(4))
def test_the_leeway_of_each_of_several_numbers(seed):
    setup = 10 ** np.random.default_rng(seed).uniform(-3, 3, 2)
    best = optimize(Lot(size=[1, 1], setup=setup), "size", minimize="cost_rate")
    costs = 2 * np.sqrt(2 * setup)
    for index, own in enumerate(costs + 0.01 * costs.sum()):
        ends = [side[index] for side in best.leeway["size"]]
        assert ends == close(sorted(np.roots([2, -own, setup[index]])), 1e-4)


def test_the_leeway_of_a_whole_number_between_the_points_of_the_scan():
    model = Rounds(level=0, period=1, target=742, visits=(Visit(gap=2 * math.exp(105)),))
    best = optimize(model, "period", minimize="cost")
    periods = np.arange(1, 2000)
    costs = 1 + 105**2 + (9 / periods) ** 2 + (periods - 742.0) ** 2
    assert best.leeway["period"] == tuple(periods[costs <= 1.01 * costs.min()][[0, -1]])


def test_a_search_that_meets_the_size_limit_widens_no_further():
    stopped = optimize(Far(shape="size limit"), "size", minimize="cost", strict=False)
    assert stopped.evaluations < 600


def test_results_with_a_wide_tolerance_give_keys_with_a_wide_error():
    best = optimize(Trouble(kind="hazy"), "level", minimize="cost", tol=1e-3)
    assert best.status == "optimal"
    assert 3e-4 < abs(best.at["level"] - 3) <= best.at_error["level"] < 3e-3
    assert (
        optimize(Trouble(kind="hazy"), "level", minimize="cost", strict=False).status
        == "unconfirmed"
    )


def test_a_bound_that_holds_only_on_coarse_grids_is_left():
    best = optimize(Trouble(kind="drift", centre=9.95), "level", minimize="cost")
    assert best.on_bound == {}
    assert abs(best.at["level"] - 9.95) <= best.at_error["level"] < 1e-3


class Crew(Level):
    """The number of its members is the length of an array."""

    members: int = count(at_least=1, default=1)

    def evaluate(self, grid):
        return {"cost": jnp.ones(self.members).sum() + self.centre / self.members}


def test_a_count_is_searched_and_goes_far_only_within_bounds():
    best = optimize(Crew(members=1, centre=16), "members", minimize="cost")
    assert (best.at["members"], best.model.members, best.saving.value) == (4, 4, 9)
    assert best.gradient("centre")["cost"]["centre"] == close(1 / 4)
    far = Crew(members=1, centre=225)
    assert optimize(far, "members", minimize="cost", strict=False).status == "search-limit"
    assert optimize(far, {"members": (10, 16)}, minimize="cost").at["members"] == 15


def test_an_optimum_can_be_sent_to_another_process():
    best = pickle.loads(pickle.dumps(optimize(Lot(), "size", minimize="cost_rate")))
    assert (best.at["size"], best.saving.value) == close((2, 2))
