"""Laws of lives, against SciPy's laws and its estimate of Kaplan and Meier; and their files."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from renewal import InputError
from renewal.models import fit
from renewal.validation.fit_coverage import CASES
from renewal.validation.simulators.field_data import draw_lives
from tests.models.fitting.test_fit_wear_forms import assert_peak, numbers

SCIPY = {
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
}
TIME, FAILED = [3.5, 5.25, 8.0, 9.5, 12.0, 12.0], [True, False, True, True, False, False]
CLEAN = fit(time=TIME, status=FAILED, law="weibull")


def lives(count=60):
    return draw_lives(np.random.default_rng(0), "weibull", CASES["weibull"].truth, count)


@pytest.mark.parametrize("law", SCIPY)
def test_censored_and_truncated_lives(law):
    data = lives()

    def log_likelihood(*point):
        one, time = SCIPY[law](*point), data["time"]
        ends = np.where(data["status"], one.logpdf(time), one.logsf(time))
        return np.sum(ends - one.logsf(data["entry"]))

    fitted = fit(**data, law=law)
    assert fitted.log_likelihood == pytest.approx(assert_peak(fitted, log_likelihood))
    assert float(fitted.lifetime.mean()) == pytest.approx(SCIPY[law](*numbers(fitted)).mean())


def test_the_wrong_law_gets_a_warning_and_ranks_last():
    wrong = fit(**lives(400), law="exponential", compare=True)
    assert "Try --law weibull" in wrong.notes[0]
    assert [one["options"] for one in wrong.candidates[::3]] == [
        "--law weibull",
        "--law exponential",
    ]
    assert fit(**lives(400), law="weibull").notes == ()


def test_the_plot_is_that_of_kaplan_and_meier():
    data = lives() | {"entry": None}
    line = fit(**data, law="weibull").plot(ax=Figure().subplots()).lines[0]
    censored = stats.CensoredData.right_censored(data["time"], ~data["status"])
    assert line.get_ydata() == pytest.approx(stats.ecdf(censored).sf.evaluate(line.get_xdata()))
    # At 2, two units are at risk; at 4, the one that entered at 3 has taken the place of the first.
    late = fit(time=[2, 4, 5], status=[1, 1, 0], entry=[0, 0, 3], law="exponential")
    assert list(late.plot(ax=Figure().subplots()).lines[0].get_ydata()) == [1, 0.5, 0.25, 0.25]


def test_options_of_wear_are_refused():
    with pytest.raises(InputError, match="--trend is for wear"):
        fit(time=TIME, law="weibull", trend=True)
    with pytest.raises(InputError, match="Did you mean 'weibull'"):
        fit(time=TIME, law="weibul")
    with pytest.raises(InputError, match="no wear"):
        _ = CLEAN.wear
