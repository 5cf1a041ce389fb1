"""Intervals, covariates, repairs, fixed keys and other laws, against SciPy's laws, row by row."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import renewal
from renewal import InputError
from renewal.laws import Law, Weibull
from renewal.models import VirtualAge, fit, load_fit
from renewal.models.virtual_age import Costs
from renewal.parameters import number
from renewal.validation._benchmark import _fits
from renewal.validation.simulators.field_data import draw_lives, draw_readings, draw_repairs
from tests.models.fitting.test_fit_decisions import VERSION_4
from tests.models.fitting.test_fit_lives import SCIPY
from tests.models.fitting.test_fit_wear_forms import assert_peak, numbers

WEIBULL = {"shape": 3.0, "scale": 10.0}


class LogLogistic(Law):
    name = "log-logistic-lives"
    median: float = number(above=0)
    steepness: float = number(above=0)

    def survival(self, t):
        return 1 / (1 + (t / self.median) ** self.steepness)


class OfOneScale(Law):
    power: float = number(above=0)

    def survival(self, t):
        return jnp.exp(-(t**self.power))


class Doubled(Law):
    rate: float = number(above=0)

    def survival(self, t):
        return 2 * jnp.exp(-self.rate * t)


LAWS = SCIPY | {
    "normal": lambda mu, sigma: stats.truncnorm(-mu / sigma, np.inf, mu, sigma),
    LogLogistic.name: lambda median, steepness: stats.fisk(steepness, scale=median),
}


def rng(seed=0):
    return np.random.default_rng(seed)


def repaired(kind, efficiency=0.6, systems=15, seed=0):
    imperfect = {"efficiency": efficiency} if kind in ("last-run", "whole-age") else {}
    return draw_repairs(rng(seed), kind, WEIBULL | imperfect, systems)


@pytest.mark.parametrize("law", LAWS)
def test_intervals_counts_entries_and_a_covariate_together(law):
    draw = rng()
    load, count = draw.uniform(1, 3, 80), draw.integers(1, 4, 80)
    life = 900 * draw.weibull(3, 80) * np.exp(-0.3 * load)
    lower, upper = life // 200 * 200, life // 200 * 200 + 200
    lower[:15] = upper[:15] = life[:15]
    upper[lower >= 600] = np.inf
    entry = lower * draw.choice([0, 0.5], 80)

    def log_likelihood(*point):
        one, pace = LAWS[law](*point[:-1]), np.exp(-point[-1] * load)
        chances = one.sf(pace * lower) - one.sf(pace * upper)
        chances = np.where(lower == upper, pace * one.pdf(pace * lower), chances)
        return count @ np.log(chances / one.sf(pace * entry))

    columns = {"lower": lower, "upper": upper, "entry": entry, "count": count}
    fitted = fit(**columns, covariate={"load": load}, law=law)
    assert fitted.log_likelihood == pytest.approx(assert_peak(fitted, log_likelihood))
    # At a load of 2 it is the fit of the load less 2.
    there, shifted = fitted.at(load=2), fit(**columns, covariate={"load": load - 2}, law=law)
    for name, result in there.items():
        assert result == pytest.approx(tuple(shifted[name]), rel=1e-3)
        assert there.interval(name) == pytest.approx(shifted.interval(name), rel=5e-3)
    for kind in ("survival", "probability"):
        assert fitted.plot(kind, ax=Figure().subplots()).lines


def of_repairs(data, kind, shape, scale, efficiency, pace=None):
    law, last = stats.weibull_min(shape, scale=scale), None
    pace = np.ones(data["time"].size) if pace is None else pace
    ages = []
    for unit, time in zip(data["unit"], data["time"], strict=True):
        if unit != last:
            age, clock, last = 0.0, 0.0, unit
        run, clock = time - clock, time
        ages.append((age, age + run))
        age = (
            (1 - efficiency) * (age + run) if kind == "whole-age" else age + (1 - efficiency) * run
        )
    start, end = pace * np.transpose(ages)
    ends = np.where(data["status"], law.logpdf(end) + np.log(pace), law.logsf(end))
    return np.sum(ends - law.logsf(start))


@pytest.mark.parametrize("kind", ["as-new", "minimal", "last-run", "whole-age"])
def test_repairs(kind):
    data = repaired(kind, systems=25)
    fitted = fit(**data, law="weibull", repairs=kind, compare=True)
    known = {"as-new": [1.0], "minimal": [0.0]}.get(kind, [])
    height = assert_peak(fitted, lambda *point: of_repairs(data, kind, *point, *known))
    assert (fitted.log_likelihood, fitted.units, fitted.notes) == (pytest.approx(height), 25, ())
    assert fitted.aic < fitted.candidates[0]["aic"] + 1
    assert len(fitted.candidates) == 4
    order = rng().permutation(data["time"].size)
    twice = {key: part[order] for key, part in data.items()} | {"count": np.full(order.size, 2)}
    twice = fit(**twice, law="weibull", repairs=kind)
    assert numbers(twice) == pytest.approx(numbers(fitted), rel=1e-4)
    assert twice.log_likelihood == pytest.approx(2 * height)


def test_repairs_under_a_covariate():
    data = repaired("whole-age")
    load = data["unit"] % 3
    data["time"] *= np.exp(0.4 * load)
    fitted = fit(**data, covariate={"load": load}, law="weibull", repairs="whole-age")
    height = assert_peak(
        fitted,
        lambda a, b, effect, e: of_repairs(data, "whole-age", a, b, e, np.exp(-effect * load)),
    )
    assert fitted.log_likelihood == pytest.approx(height)


def test_minimal_repairs_that_were_watched_late_have_crows_likelihood():
    data = repaired("minimal")
    late = {key: part[data["time"] > 12] for key, part in data.items()}
    ages, ends = late["time"][late["status"] == 1], late["time"][late["status"] == 0]

    def log_likelihood(shape, scale):
        rates = shape / scale * (ages / scale) ** (shape - 1)
        return np.log(rates).sum() - np.sum((ends / scale) ** shape - (12 / scale) ** shape)

    fitted = fit(**late, entry=12 + 0 * late["time"], law="weibull", repairs="minimal")
    assert fitted.log_likelihood == pytest.approx(assert_peak(fitted, log_likelihood))


@pytest.mark.parametrize(("kind", "bound", "seed"), [("as-new", 1, 2), ("minimal", 0, 0)])
def test_an_efficiency_that_is_best_on_its_bound(kind, bound, seed):
    data = repaired(kind, seed=seed)
    fitted, plain = (fit(**data, law="weibull", repairs=one) for one in ("whole-age", kind))
    assert numbers(fitted) == pytest.approx([*numbers(plain), bound], rel=1e-4)
    low, high = fitted.interval("efficiency")
    assert bound in (low, high) and 0 < high - low < 0.4
    assert f"--repairs {kind}" in fitted.notes[0]


def test_a_peak_that_is_a_cusp_at_the_far_bound_is_found():
    ages = np.sort(100 * rng().random(15) ** 0.5)
    fitted, plain = (fit(time=ages, law="weibull", repairs=one) for one in ("last-run", "as-new"))
    assert fitted.log_likelihood == pytest.approx(plain.log_likelihood)
    assert fitted.interval("efficiency") == (0, 1)


def test_the_fit_of_repairs_fills_virtual_age_and_its_picture_is_that_models_mean():
    fitted = fit(**repaired("last-run", systems=40), law="weibull", repairs="last-run")
    seen, drawn = fitted.plot(ax=Figure().subplots()).lines
    model = VirtualAge(lifetime=fitted.lifetime, costs=Costs(repair=1), time=19.0, **fitted.beside)
    solution = renewal.solve(model, results=["failures"], tol=1e-4)
    mean = solution["failures"].value
    assert np.interp(19, *drawn.get_data()) == pytest.approx(mean, rel=0.015)
    data = repaired("last-run", systems=40)
    assert seen.get_ydata()[seen.get_xdata() <= 19][-1] == pytest.approx(
        np.sum(data["time"] <= 19) / 40
    )


def test_turnbulls_estimate_is_the_isotonic_one_for_single_inspections():
    ages = rng().uniform(2, 16, 60).round()
    failed = 10 * rng(1).weibull(3, 60) < ages
    words = np.where(failed, "left", "right")
    line = fit(time=ages, status=words, law="weibull").plot(ax=Figure().subplots()).lines[0]
    marks, kind, counts = np.unique(ages, return_inverse=True, return_counts=True)
    shares = optimize.isotonic_regression(np.bincount(kind, failed) / counts, weights=counts).x
    x, y = line.get_data()
    assert y[np.searchsorted(x, marks, "right") - 1] == pytest.approx(1 - shares, abs=0.01)


def test_a_fixed_shape_gives_weibayes_and_is_saved(tmp_path):
    time, status = np.array([3.0, 5, 8, 8]), np.array([0, 1, 0, 0])
    fitted = fit(time=time, status=status, law="weibull", fix={"shape": 4}, compare=True)
    assert fitted["scale"].value == pytest.approx(np.sum(time**4) ** 0.25, rel=1e-6)
    assert (fitted["shape"], fitted.interval("shape")) == ((4, 0), (4, 4))
    assert fitted.aic == pytest.approx(2 - 2 * fitted.log_likelihood)
    assert "--law weibull --fix shape=4" in [one["options"] for one in fitted.candidates]
    fitted.save(tmp_path / "fit.json")
    assert load_fit(tmp_path / "fit.json").to_frame().equals(fitted.to_frame())


FIXABLE = [
    (draw_lives(rng(), "weibull", WEIBULL | {"effect": [-0.5, 0.2]}, 60), {"law": law})
    for law in ("weibull", "gamma", "lognormal", "normal")
] + [
    (repaired("last-run"), {"law": "weibull", "repairs": "last-run"}),
    (
        draw_readings(rng(), {"shape": 2, "rate": 1, "exponent": 1.3, "rate_variation": 0.4}, 9, 6),
        {"trend": True, "varying_units": True},
    ),
    (draw_readings(rng(), {"shape": 2, "rate": 1, "noise": 0.7}, 9, 6), {"noise": True}),
]


@pytest.mark.parametrize(("data", "options"), FIXABLE)
def test_fixing_any_key_at_its_estimate_changes_no_other(data, options):
    free = fit(**data, **options)
    for name, (value, _) in free.items():
        key, value = ("effect.1", value[1]) if name == "effect" else (name, value)
        held = fit(**data, **options, fix={key: value})
        assert numbers(held) == pytest.approx(numbers(free), rel=5e-3)
        assert held.aic == pytest.approx(free.aic - 2, abs=2e-3)


def test_a_given_location():
    lives = 10 * rng().weibull(3, 30)
    moved = fit(time=lives + 50, law="weibull", fix={"location": 50})
    assert numbers(moved) == pytest.approx([*numbers(fit(time=lives, law="weibull")), 50], rel=1e-5)


def test_a_law_of_ones_own_is_saved_and_may_start_from_a_guess(tmp_path):
    lives = 1e6 * stats.fisk(4).rvs(50, rng())
    fitted = fit(time=lives, law=LogLogistic, compare=True)
    assert numbers(fit(time=lives, law=LogLogistic(3e6, 1.0))) == pytest.approx(
        numbers(fitted), 1e-4
    )
    assert len(fitted.candidates) == 5
    fitted.save(tmp_path / "fit.json")
    assert repr(load_fit(tmp_path / "fit.json").lifetime) == repr(fitted.lifetime)


@pytest.mark.parametrize("kind", _fits.KINDS)
def test_large_data_are_searched_on_a_sample_to_the_same_maximum(kind, monkeypatch):
    data = _fits.drawn(kind, 3000)
    whole = fit(**data)
    monkeypatch.setattr("renewal.models.fitting._lives._likelihood._SAMPLE", 500)
    monkeypatch.setattr("renewal.models.fitting._wear._maximum._SAMPLE", 500)
    assert numbers(fit(**data)) == pytest.approx(numbers(whole), rel=1e-4)


def test_version_4_opens():
    fitted = load_fit(VERSION_4)
    assert (fitted.covariates, fitted.repairs, fitted.fixed) == (("load",), "whole-age", ("shape",))
    assert fitted.beside == {"repair": "whole-age", "efficiency": 0.6}
    assert fitted.at(Load=2).lifetime.scale == pytest.approx(10 * np.exp(-1))
    assert fitted.interval("efficiency") == pytest.approx((0.4, 0.8))
    with pytest.raises(InputError, match=r"at = \{ load = VALUE \}"):
        _ = fitted.lifetime


def bent(load):
    return {"time": 10 * rng().weibull(3, load.size) * np.exp(load**2), "covariate": {"load": load}}


@pytest.mark.parametrize(
    ("data", "options", "warning"),
    [
        (draw_lives(rng(), "weibull", WEIBULL, 200, "inspected"), {"law": "exponential"}, "follow"),
        (bent(np.tile([-1.0, 0, 1], 30)), {"law": "weibull"}, "not linear in load"),
        (repaired("minimal"), {"law": "weibull", "repairs": "as-new"}, "kinds of repair"),
        (
            repaired("as-new", systems=40),
            {"law": "weibull", "repairs": "minimal"},
            "kinds of repair",
        ),
    ],
)
def test_a_model_that_does_not_fit_gets_a_warning(data, options, warning):
    assert warning in " ".join(fit(**data, **options).notes)


TIME = np.array([3.0, 5, 6, 8, 9, 12])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariate": {"a": 0 * TIME}}, "determine effect.a: a is the same"),
        ({"covariate": {"a": TIME % 2, "b": 3 - TIME % 2}}, "determine effect.b"),
        ({"covariate": {"a": TIME > 8.5}, "status": TIME < 8.5}, "determine effect.a"),
        ({"covariate": {"a": [1, 2, np.nan, 1, 2, 1]}}, "index 2: a covariate is missing"),
        ({"covariate": {"a": TIME % 2}, "law": OfOneScale}, "a scale of time"),
        ({"covariate": {"year": 2000 + TIME}}, "Subtract about 2007"),
        ({"law": Doubled}, "has the mass 2"),
        ({"covariate": TIME}, "dict of arrays"),
        ({"time": None, "lower": 0 * TIME, "upper": TIME}, "spread of the law, shape"),
        ({"time": None, "lower": TIME, "upper": TIME[::-1]}, "index 3: the upper end is before"),
        ({"lower": TIME}, "give both"),
        ({"status": ["left", "failed"] * 3}, "'left' may or may not"),
        ({"repairs": "last-run", "law": "exponential"}, "determine efficiency"),
        ({"repairs": "whole-age", "unit": np.arange(6)}, "determine efficiency"),
        ({"repairs": "minimal", "status": [1, 0, 1, 1, 1, 0]}, "index 1: this is no failure"),
        ({"repairs": "minimal", "count": [1, 2, 1, 1, 1, 1]}, "count changes within a system"),
        ({"repairs": "minimal", "time": [3, 2, 1, 2, 1, 3]}, "time between failures"),
        ({"repairs": "as-new", "time": [3, 5, 5, 8, 9, 12]}, "fails twice at the age 5"),
        ({"repairs": "minimal", "status": ["left censored"] * 6}, "exact age"),
        ({"repairs": "last-run", "fix": {"efficiency": 2}}, "from 0 to 1"),
        ({"fix": {"shap": 2}}, "Did you mean 'shape'"),
        ({"fix": {"shape": -1}}, "shape = -1.0 must be"),
        ({"fix": {"shape": "two"}}, "must be a finite number"),
        ({"fix": {"shape": 2, "scale": 3}}, "nothing to fit"),
        ({"law": "uniform"}, "low moves an end"),
        ({"law": "fixed"}, "value moves an end"),
        ({"law": "mixture"}, "cannot be fitted"),
        ({"law": Weibull(shape=2, scale=5, location=4)}, "determine"),
    ],
)
def test_what_cannot_be_fitted_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(**{"time": TIME, "law": "weibull"} | options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,status\n4,left\n6,exact\n9,right\n7,Left\n3,exact", {}),
        ("age,kind\n4,left censored\n6,failed\n9,right-censored\n7,left-censored\n3,failed", {}),
        ("age,status\n4,left\n6,broken\n9,ok\n7,left\n3,broken", {"failed": "left,broken"}),
        ("a,b\n,4\n6,6\n9,inf\n0,7\n3,3", {"lower": "a", "upper": "b"}),
        ("a,b,status\n0,4,1\n6,6,1\n0,9,0\n0,7,1\n3,3,1", {"lower": 1, "upper": 2}),
        (
            "a,b,censoring\n4,,left\n6,6,exact\n9,,right\n0,7,interval\n3,3,exact",
            {"lower": 1, "upper": 2},
        ),
        (
            "in,a,b\n2020-01-01,,2020-01-05\n2021-03-01,2021-03-07,2021-03-07\n"
            "2020-02-25,2020-03-05,\n2020-01-01,2020-01-01,2020-01-08\n2020-01-01,2020-01-04,2020-01-04",
            {"installed": "in", "lower": "a", "upper": "b"},
        ),
    ],
)
def test_ways_to_write_the_same_intervals(tmp_path, text, options):
    (tmp_path / "lives.csv").write_text(text)
    clean = fit(lower=[0, 6, 9, 0, 3], upper=[4, 6, np.nan, 7, 3], law="weibull")
    found = fit(tmp_path / "lives.csv", law="weibull", **options)
    assert numbers(found) == pytest.approx(numbers(clean))


def test_ages_from_two_dates():
    installed = pd.to_datetime(
        ["2020-01-01", "2020-02-20", "2019-12-01", "2020-03-01", "2020-01-15"]
    )
    ages = np.array([40, 25, 100, 31, 77])
    frame = pd.DataFrame({"Pump": [*"AABCD"], "Installed": installed})
    frame["Removed"] = installed + pd.to_timedelta(ages, "D")
    assert numbers(fit(frame, law="weibull")) == pytest.approx(
        numbers(fit(time=ages, law="weibull"))
    )
    frame.loc[3:, "Removed"], frame["Status"] = (
        None,
        ["failed", "failed", "suspended", "", "running"],
    )
    with pytest.raises(InputError, match="now='2020-03-16'"):
        fit(frame, law="weibull")
    found = fit(frame, law="weibull", now="2020-04-01", time_unit="weeks")
    expected = fit(time=ages / 7, status=[1, 1, 0, 0, 0], law="weibull")
    assert (numbers(found), found.time_unit) == (pytest.approx(numbers(expected)), "weeks")
    with pytest.raises(InputError, match="installed='a', time='b'"):
        fit(frame.set_axis(["Pump", "a", "b", "Status"], axis=1), law="weibull")
