"""A fit's display and file, and the intervals that it gives to results and optima."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import renewal
from renewal import InputError
from renewal.models import ContinuousMonitoring, GammaWear
from renewal.models.fitting import fit, load_fit
from renewal.parameters import number
from renewal.validation.fit_coverage import CASES, _drawn, coverage

VERSION_1 = Path(__file__).with_name("fit-version-1.json")
VERSION_4 = Path(__file__).with_name("fit-version-4.json")
VERSION_2 = VERSION_1.with_name("fit-version-2.json")
VERSION_3 = VERSION_1.with_name("fit-version-3.json")
UNAVAILABILITY = "long_run_unavailability"


def simulated_fit(rng, units=20, resolution=None, **options):
    time = rng.choice([0.5, 1.0, 1.5], (units, 11)).cumsum(1)
    level = np.c_[np.zeros(units), rng.gamma(2 * np.diff(time))].cumsum(1)
    level = np.round(level / resolution) * resolution if resolution else level
    return fit(time=time, level=level, resolution=resolution, **options)


def monitored(wear):
    return ContinuousMonitoring(
        wear=wear, failure_level=20, threshold=14, delay=2, repair_time=2, repair_time_per_wear=0.1
    )


def best(wear):
    return renewal.optimize(monitored(wear), "threshold", minimize=UNAVAILABILITY)


def test_version_1_opens():
    fitted = load_fit(VERSION_1)
    assert (fitted["shape"], fitted["rate"]) == (pytest.approx((2, 0.2)), pytest.approx((1, 0.1)))
    assert fitted.interval("rate") == pytest.approx(np.exp([-0.1959964, 0.1959964]))
    assert (fitted.wear.shape, fitted.wear.rate, fitted.covariance[0, 1]) == (2, 1, 0.018)
    assert fitted.notes == ("The wear speeds up.",)
    assert (fitted.levels, fitted.new_level, fitted.falling) == ("wear", None, False)


def test_a_saved_fit_comes_back_the_same(tmp_path):
    fitted = simulated_fit(np.random.default_rng(0), resolution=0.5, confidence=0.9)
    fitted.save(tmp_path / "fit.json")
    loaded = load_fit(tmp_path / "fit.json")
    assert repr(loaded) == repr(fitted)
    assert loaded.to_frame().equals(fitted.to_frame())
    np.testing.assert_array_equal(loaded.covariance, fitted.covariance)
    saved = json.loads((tmp_path / "fit.json").read_text())
    assert saved.keys() == json.loads(VERSION_4.read_text()).keys() - {
        "scale",
        "effect",
        "efficiency",
    } | {"rate"}
    with pytest.raises(InputError, match="no readings to plot"):
        loaded.plot()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("renewal-fit", "other", "not a saved fit"),
        ("]\n}", "", "not JSON"),
        ('"version": 1', '"version": 5', "version 5.*Upgrade"),
        ('"version": 1', '"version": "1"', "version = '1'"),
        ('"rate": 1.0', '"rate": -1', "rate = -1.0 must be"),
        ('"shape": 2.0', '"shape": NaN', "shape = nan must be"),
        ('"shape": 2.0,', "", "damaged.*shape"),
        ("0.018", "0.5", "covariance"),
        ("[0.018, 0.01]", "[0.018]", "covariance"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    (tmp_path / "fit.json").write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_fit(tmp_path / "fit.json")


def test_display():
    fitted = simulated_fit(np.random.default_rng(0), units=2, unit=["<b>", "B"], confidence=0.9)
    frame = fitted.to_frame()
    assert tuple(frame.loc["rate"]) == (*fitted["rate"], *fitted.interval("rate"))
    for shown in (repr(fitted), fitted._repr_html_()):
        assert f"{fitted['shape'].value:.7g}" in shown
        assert "90% interval" in shown
        assert "only 20 increments" in shown


def test_plots_show_the_readings_and_keep_names_as_text():
    names = [r"$\oops$", "=1+1", "_hidden"]
    fitted = simulated_fit(np.random.default_rng(0), units=3, unit=names)
    figure = Figure()
    paths, probability = figure.subplots(1, 2)
    assert fitted.plot(ax=paths) is paths
    fitted.plot("probability", ax=probability)
    figure.draw_without_rendering()
    assert [text.get_text() for text in paths.get_legend().get_texts()][2:] == names
    ages, mean = paths.lines[0].get_data()
    np.testing.assert_allclose(mean, ages * fitted.wear.shape / fitted.wear.rate)
    assert [len(line.get_xdata()) for line in paths.lines[1:]] == [11] * 3
    expected, found = probability.lines[1].get_data()
    assert len(found) == 30
    assert np.abs(found - expected).max() < 0.25


def test_the_mean_speed_has_its_known_standard_error():
    """The fitted speed is the total wear over the total time, of variance shape / rate² / time."""
    gains = np.random.default_rng(0).gamma(2.0, size=40)
    fitted = fit(time=np.arange(41), level=np.append(0, gains.cumsum()))
    speed = fitted.propagate(lambda wear: wear.shape / wear.rate)
    error = np.sqrt(fitted.wear.shape / 40) / fitted.wear.rate
    assert speed["value"] == pytest.approx((gains.mean(), error))
    # At each limit, the likelihood of the total wear has fallen by Student's critical value.
    ratios = gains.mean() / np.array(speed.interval("value"))
    roots = np.sqrt(2 * 40 * fitted.wear.shape * (ratios - 1 - np.log(ratios)))
    assert roots == pytest.approx(stats.t.isf(0.025, 39) * np.sqrt(40 / 39), rel=2e-3)


def test_intervals_agree_with_differences():
    fitted = load_fit(VERSION_1)
    optimum = best(fitted.wear)
    spread = fitted.intervals(optimum)

    def error_of(function):
        ends = [
            [function(GammaWear(shape=2 + a, rate=1 + b)) for a, b in sign * 2e-3 * np.eye(2)]
            for sign in (1, -1)
        ]
        slopes = np.subtract(*ends) / 4e-3
        return np.sqrt(slopes @ fitted.covariance @ slopes)

    moved = error_of(lambda wear: best(wear).at["threshold"])
    assert spread["threshold"].error == pytest.approx(moved, rel=2e-3)
    for name in optimum:
        held = error_of(lambda w, n=name: renewal.solve(optimum.model.replace(wear=w))[n].value)
        assert spread[name].error == pytest.approx(held, rel=2e-3)
        low, high = spread.interval(name)
        assert 0 < low < optimum[name].value < high
    assert spread.interval("failure_probability_per_cycle")[1] < 1


class Sampled(renewal.Model):
    wear: GammaWear

    def evaluate(self, grid):
        gap = jax.lax.stop_gradient(self.wear.shape - 3 * self.wear.rate)
        return {"gap": gap, "gap:standard_error": 1e-3}


def test_sampled_results_get_intervals_by_differences():
    fitted = load_fit(VERSION_1)
    spread = fitted.intervals(renewal.solve(Sampled(fitted.wear)))
    error = np.sqrt(0.04 - 6 * 0.018 + 9 * 0.01)
    assert spread.interval("gap") == pytest.approx(stats.norm.interval(0.95, -1, error))


def test_intervals_need_the_wear_of_the_fit():
    with pytest.raises(InputError, match="not that of the fit"):
        load_fit(VERSION_1).intervals(renewal.solve(monitored(GammaWear(shape=2, rate=1.1))))


@pytest.mark.parametrize("name", ["gamma-12", "weibull"])
def test_small_samples_cover(name):
    """`renewal.validation.fit_coverage` measures every kind of fit, and optima, on more sets."""
    shares, refused = coverage(CASES[name], 60, optima=False)
    assert refused == 0 and shares.pop("warned")[0] < 0.1
    assert np.max(list(shares.values())) <= stats.binom.isf(1e-3, 60, 0.025) / 60


@pytest.mark.parametrize("confidence", [0.8, 0.99])
def test_a_small_sample_has_the_exact_intervals_of_a_normal_one(confidence):
    """The logarithms of lognormal lives are normal, with Student's and the χ² interval."""
    logs = np.random.default_rng(0).normal(2, 0.5, 6)
    fitted = fit(time=np.exp(logs), law="lognormal", confidence=confidence)
    mean = stats.t.interval(confidence, 5, logs.mean(), stats.sem(logs))
    sigma = np.sqrt(6 * logs.var() / np.array(stats.chi2.interval(confidence, 5)))[::-1]
    assert fitted.interval("mu") == pytest.approx(mean, rel=1e-4)
    assert fitted.interval("sigma") == pytest.approx(sigma, rel=0.02)


def test_a_large_sample_has_the_intervals_of_the_delta_method():
    fitted = fit(time=[1, 2, 3, 5], count=np.full(4, 10**6), law="weibull")
    for name, (value, error) in fitted.items():
        reach = (np.array(fitted.interval(name)) - value) / error
        assert reach == pytest.approx([-1.96, 1.96], abs=0.01)


class Known(renewal.Model):
    """Results and an optimum in closed form, which use every kind of parameter."""

    wear: GammaWear
    noise: jax.Array = number(at_least=0)
    aim: jax.Array = number(at_least=0, at_most=10)

    def evaluate(self, grid):
        best = 2 + self.wear.rate_variation**2
        return {"loss": 1 + (self.aim - best) ** 2, "seen": self.noise**2 + self.wear.exponent}


def test_every_parameter_is_carried_even_one_that_is_best_at_0():
    fitted = load_fit(VERSION_2)
    assert fitted["rate_variation"].value == 0
    model = Known(fitted.wear, fitted["noise"].value, 1.0)
    found = fitted.intervals(renewal.optimize(model, "aim", minimize="loss"))
    assert found.interval("aim")[1] == pytest.approx(2 + fitted.interval("rate_variation")[1] ** 2)
    slopes = np.array([0, 0, 1, 0, 2 * fitted["noise"].value])
    assert found["seen"].error == pytest.approx(np.sqrt(slopes @ fitted.covariance @ slopes))
    narrower = fitted.intervals(renewal.solve(model), confidence=0.5).interval("seen")
    assert found.interval("seen")[0] < narrower[0] < narrower[1] < found.interval("seen")[1]
    other_gauge = fitted.intervals(renewal.solve(model.replace(noise=0.1)))
    assert other_gauge["seen"].error == pytest.approx(fitted["exponent"].error)


def test_version_2_opens():
    fitted = load_fit(VERSION_2)
    assert list(fitted) == ["shape", "rate", "exponent", "rate_variation", "noise"]
    assert (fitted.wear.exponent, fitted["noise"].value, fitted.new_level) == (1.2, 0.5, 100)
    assert fitted.interval("rate_variation") == (0, pytest.approx(0.2))
    assert fitted.interval("noise") == pytest.approx((0.4, 0.625))
    assert fitted.aic == 2 * 5 + 2 * 150.5
    assert (fitted.levels, fitted.falling, fitted.time_unit) == ("wear", True, None)


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2])
def test_an_old_fit_is_migrated_whole(path, tmp_path):
    old = json.loads(path.read_text())
    old["reading"].append("times are in years since 2020-03-15")
    (tmp_path / "old.json").write_text(json.dumps(old))
    load_fit(tmp_path / "old.json").save(tmp_path / "new.json")
    new = json.loads((tmp_path / "new.json").read_text())
    assert {key: new[key] for key in old} == old | {"version": 4}
    assert (new["time_unit"], new["levels"]) == ("years", "wear")
    assert repr(load_fit(tmp_path / "new.json")) == repr(load_fit(tmp_path / "old.json"))


def test_version_3_opens():
    fitted = load_fit(VERSION_3)
    assert (fitted.time_unit, fitted.level_unit, fitted.levels) == ("days", "mm/s", None)
    assert (fitted.as_wear(11.5), fitted.as_reading(5), fitted.falling) == (9.5, 7, False)
    assert fitted.interval("shape") == pytest.approx((1.6, 2.5))
    assert fitted.interval("exponent") == pytest.approx((0.9, 1.1))
    # At the lower end of the first axis the rate falls to 0.8, and the last axis is longer there.
    first, last = np.log(1 / 0.8), np.log(1 / 0.9)
    fall = np.hypot(first, last * np.exp(0.1 * first / np.hypot(first, last)))
    assert fitted.interval("rate") == pytest.approx((np.exp(-fall), np.inf))


@pytest.mark.parametrize("name", ["trend-varying", "inverse-gaussian", "profile", "lognormal"])
def test_every_kind_of_fit_comes_back_the_same(name, tmp_path):
    fitted = fit(**_drawn(np.random.default_rng(0), CASES[name]), **CASES[name].options)
    fitted.save(tmp_path / "fit.json")
    loaded = load_fit(tmp_path / "fit.json")
    assert repr(loaded) == repr(fitted)
    assert loaded.to_frame().equals(fitted.to_frame())
    assert loaded.to_frame().index.is_unique


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"process": "levy"}, "process = 'levy'"),
        ({"law": "weibull"}, "null beside a law"),
        ({"noise": -1}, "noise = -1"),
        ({"profiles": ["a", "b"]}, "shape = 2.0 must be 2 numbers"),
        ({"covariance": [[1, 0], [0, 1]]}, "5 by 5"),
        ({"ends": [[1, 2]]}, "ends = "),
        ({"ends": [[[0] * 5] * 2]}, "ends = "),
    ],
)
def test_bad_files_of_version_2(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(json.dumps(json.loads(VERSION_2.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_fit(tmp_path / "fit.json")


@pytest.mark.parametrize(
    "change",
    [
        {"levels": "readings"},
        {"falling": 1},
        {"time_unit": 24},
        {"unlimited": [[1]]},
        {"widening": [0]},
    ],
)
def test_bad_files_of_version_3(tmp_path, change):
    (tmp_path / "fit.json").write_text(json.dumps(json.loads(VERSION_3.read_text()) | change))
    with pytest.raises(InputError, match=f"damaged: {next(iter(change))} = "):
        load_fit(tmp_path / "fit.json")
