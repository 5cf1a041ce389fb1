"""From a file of readings to a threshold, in two commands."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import renewal
from renewal import InputError
from renewal.blocks import Wear
from renewal.cli import studies
from renewal.laws import Law
from renewal.models.fitting import fit, load_fit
from renewal.parameters import number
from renewal.validation.fit_coverage import CASES, _drawn
from tests.models.fitting.test_fit_decisions import VERSION_2, VERSION_4

GAUGED = "unit,time,level\n$A$,0,0\n$A$,1,0.1\n$A$,2,0.1\n$A$,3,0.3\n"


@pytest.fixture
def run(command_line, tmp_path):
    (tmp_path / "gauged.csv").write_text(GAUGED)
    return command_line


def test_the_sample_is_labelled_and_gives_back_its_wear(run, tmp_path):
    text = run("example simulated-wear")
    assert text.startswith("# Simulated")
    (tmp_path / "copy.csv").write_text(text)
    found = run("fit simulated-wear --json")
    assert run("fit copy.csv --json")["results"] == found["results"]
    for name, truth in (("shape", 2), ("rate", 1)):
        low, high = found["results"][name]["interval"]
        assert low < truth < high
    assert found["covariance"][0][0] == pytest.approx(found["results"]["shape"]["error"] ** 2)
    assert (found["units"], found["increments"], found["notes"]) == (20, 160, [])


def test_two_commands_give_a_threshold_with_its_interval(run):
    run("fit simulated-wear --save wear.json")
    study = "continuous-monitoring --set wear.fit=wear.json --json"
    best = run(f"optimize {study} --over threshold --minimize long_run_unavailability")
    threshold = best["optimum"]["threshold"]
    low, high = best["optimum_intervals"]["threshold"]["interval"]
    assert low < 14.13126 < high < low + 2
    solved = run(f"solve {study} --set threshold={threshold}")
    for name, result in solved["results"].items():
        assert result["interval"] == pytest.approx(best["results"][name]["interval"], rel=1e-4)
        assert result["error"] < 1e-3 * result["standard_error"]


def test_zeros_need_a_resolution(run, tmp_path):
    assert "--resolution" in run("fit gauged.csv", status=2)
    shown = run("fit gauged.csv --resolution 0.1 --save fit.json --plot fit.svg")
    assert "read: long form: unit in column 1 'unit'" in shown
    assert "warning: With only 3 increments" in shown
    assert "$A$" in (tmp_path / "fit.svg").read_text()
    assert load_fit("fit.json").resolution == 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--save gauged.csv", "it is an input"),
        ("--plot ./gauged.csv", "it is an input"),
        ("--save no/folder.json", "cannot write"),
        ("--save a.png --plot a.png", "two names"),
        ("--layout wide", "long, rows, columns"),
        ("--encoding klingon", "unknown encoding"),
    ],
)
def test_bad_options_write_nothing(run, tmp_path, options, message):
    assert message in run(f"fit gauged.csv --resolution 0.1 {options}", status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["gauged.csv"]
    assert (tmp_path / "gauged.csv").read_text() == GAUGED


def test_a_saved_fit_opens_without_the_readers(run, pytestconfig):
    run("fit simulated-wear --save wear.json")
    code = (
        f"import sys; sys.path.insert(0, {str(pytestconfig.rootpath)!r})\n"
        "from renewal.models.fitting import load_fit; load_fit('wear.json')\n"
        "print({'pandas', 'openpyxl', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def saved(name):
    fitted = fit(**_drawn(np.random.default_rng(0), CASES[name]), **CASES[name].options)
    fitted.save(f"{name}.json")
    return fitted


def test_lives_are_fitted_ranked_and_plotted(run, tmp_path):
    (tmp_path / "lives.csv").write_text("age,censored\n3,0\n5,0\n8,1\n8,1\n")
    found = run("fit lives.csv --law exponential --compare --plot lives.svg --json")
    assert found["results"]["rate"]["value"] == pytest.approx(2 / 24)
    assert (found["law"], found["units"], found["failures"]) == ("exponential", 4, 2)
    assert found["aic"] in [one["aic"] for one in found["candidates"]]
    assert "Kaplan" in (tmp_path / "lives.svg").read_text()
    assert "give --law" in run("fit lives.csv", status=2)


class Plant(renewal.Model):
    """Any wear, its noise and two laws, with results in closed form."""

    wear: Wear
    lives: tuple[Law, ...]
    noise: jax.Array = number(at_least=0)
    threshold: jax.Array = number(default=30.0)

    def evaluate(self, grid):
        return {"sum": self.lives[0].scale + self.lives[1].scale + self.noise}


@pytest.fixture
def plant(run, tmp_path, monkeypatch):
    monkeypatch.setattr(studies, "model_class", lambda name: Plant)
    (tmp_path / "plant.toml").write_text(
        f'model = "plant"\nnoise = 0\nwear = {{ fit = "{VERSION_2}" }}\n'
        'lives = [{ fit = "weibull.json" }, { fit = "./weibull.json" }]'
    )
    return saved("weibull")


def test_several_fits_fill_one_study(run, plant):
    found = run("solve plant.toml --json")
    result = found["results"]["sum"]
    assert result["value"] == pytest.approx(2 * plant["scale"].value + 0.5)
    # One fit at two keys moves both together, and the other fit is independent of it.
    assert result["standard_error"] == pytest.approx(np.hypot(2 * plant["scale"].error, 0.06))
    assert "threshold 30 is the reading 70" in found["notes"][-1]


def test_a_setting_wins_over_the_noise_of_a_fit(plant):
    saved("inverse-gaussian")
    assert studies.load_study("plant.toml", ["noise=0.1"]).model.noise == 0.1
    model = studies.load_study("plant.toml", ["wear.fit=inverse-gaussian.json"]).model
    assert (model.wear.name, model.noise) == ("inverse-gaussian", 0)


def test_wiener_wear_fills_an_inspection_study(run):
    fitted = saved("wiener")
    model = studies.load_study("inspection", ["wear.fit=wiener.json"]).model
    assert repr(model.wear) == repr(fitted.wear)


def test_profiles_fill_a_usage_study(run):
    fitted = saved("profile")
    model = studies.load_study("usage", ["wear.fit=profile.json"]).model
    np.testing.assert_array_equal(model.wear.shape, fitted["shape"].value)
    np.testing.assert_array_equal(model.transition, fitted["transition"].value)


@pytest.mark.parametrize(
    ("study", "key", "name", "message"),
    [
        ("continuous-monitoring", "wear", "trend", "wear.exponent = "),
        ("imperfect-repair", "wear", "varying-units", "wear.rate_variation = "),
        ("usage", "wear", "inverse-gaussian", 'process = "inverse-gaussian" is not possible'),
        ("continuous-monitoring", "wear", "profile", "has a transition"),
        ("continuous-monitoring", "wear", None, "has noise = 0.5"),
        ("continuous-monitoring", "wear", "weibull", "is a fit of lives, and wear is a wear"),
        ("sequential-checking", "inspection.1", "gamma-12", "is a fit of wear"),
        ("age-replacement", "costs", "weibull", "costs is neither"),
        ("age-replacement", "life", "weibull", "Did you mean 'lifetime'"),
    ],
)
def test_a_model_refuses_by_name_what_it_cannot_take(run, study, key, name, message):
    path = f"{name}.json" if name and saved(name) else VERSION_2
    with pytest.raises(InputError, match=message):
        studies.load_study(study, [f"{key}.fit={path}"])


def test_repairs_and_covariates_fill_a_study(run):
    given = ["lifetime.fit=" + str(VERSION_4), "lifetime.at.load=2"]
    model = studies.load_study("virtual-age", given).model
    assert (model.repair, model.efficiency) == ("whole-age", 0.6)
    assert model.lifetime.scale == pytest.approx(10 / np.e)
    assert "play no part" in studies.load_study("age-replacement", given).notes[-1]
    with pytest.raises(InputError, match="give a value to each"):
        studies.load_study("virtual-age", given[:1])
    saved("minimal")
    assert studies.load_study("virtual-age", ["lifetime.fit=minimal.json"]).model.efficiency == 0


def test_a_loaded_law_with_a_fixed_key(run, tmp_path):
    (tmp_path / "law.py").write_text(
        "import jax.numpy as jnp\nfrom renewal.laws import Law\n"
        "from renewal.parameters import number\n"
        "class Powered(Law):\n    rate: float = number(above=0)\n"
        "    power: float = number(above=0)\n"
        "    def survival(self, t):\n        return jnp.exp(-self.rate * t**self.power)\n"
    )
    (tmp_path / "lives.csv").write_text("age,censored\n3,0\n5,0\n8,1\n8,1\n")
    line = "fit lives.csv --load law.py --law powered --fix"
    found = run(f"{line} power=2 --save fit.json --json")
    assert found["results"]["rate"]["value"] == pytest.approx(2 / 162, rel=1e-5)
    assert load_fit("fit.json").lifetime.power == 2
    assert "KEY=VALUE" in run(f"{line} power", status=2)
