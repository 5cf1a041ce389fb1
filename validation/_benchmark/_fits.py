"""Fits of many rows of field data, here and in lifelines and SurPyval where those are installed.

Ours include the intervals and the tests of the fit. The error of a row is how far its
log-likelihood lies from ours.
"""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from renewal.validation._benchmark._measure import Row, once, timed
from renewal.validation.simulators.field_data import draw_lives, draw_readings, draw_repairs

KINDS = ("lives", "intervals", "covariates", "minimal", "last-run", "whole-age", "wiener")
_WEIBULL: dict[str, Any] = {"shape": 3.0, "scale": 10.0}
_Data = dict[str, Any]


def field_data(kind: str, rows: int = 100_000) -> Iterator[Row]:
    """A row for `fit`, and one for each library that has this kind of fit."""
    from renewal.models import fit

    data = drawn(kind, rows)
    ours = timed(partial(fit, **data))
    yield ours.row("", "fit")
    for name, call in rivals(kind, data):
        height, seconds = once(call)
        # The first call may import or fill caches.
        seconds = once(call)[1] if seconds < 5 else seconds
        yield Row("", name, "", seconds, error=abs(height - ours.value.log_likelihood))


def drawn(kind: str, rows: int) -> _Data:
    """The arguments of `fit` for about so many rows."""
    rng, law = np.random.default_rng(0), {"law": "weibull"}
    if kind == "wiener":
        readings = draw_readings(rng, {"drift": 2, "volatility": 1.5}, rows // 20, 19)
        return readings | {"process": kind}
    if kind in KINDS[:3]:
        truth = _WEIBULL | ({"effect": [-0.5, 0.2]} if kind == "covariates" else {})
        watch = "inspected" if kind == "intervals" else "staggered"
        return draw_lives(rng, "weibull", truth, rows, watch) | law
    truth = _WEIBULL | {"efficiency": 0.0 if kind == "minimal" else 0.6}
    each = draw_repairs(rng, kind, truth, 300)["time"].size / 300
    return draw_repairs(rng, kind, truth, round(rows / each)) | law | {"repairs": kind}


def rivals(kind: str, data: _Data) -> Iterator[tuple[str, Callable[[], float]]]:
    """Calls that fit the same data, and give the log-likelihood."""
    if find_spec("lifelines") and kind in KINDS[:3]:
        yield "lifelines", partial(_lifelines, kind, data)
    if find_spec("surpyval"):
        yield "SurPyval", partial(_surpyval, kind, data)


def _lifelines(kind: str, data: _Data) -> float:
    import pandas
    from lifelines import WeibullAFTFitter, WeibullFitter

    if kind == "covariates":
        frame = pandas.DataFrame(data["covariate"]).assign(time=data["time"], status=data["status"])
        return WeibullAFTFitter().fit(frame, "time", "status").log_likelihood_
    if kind == "lives":
        return (
            WeibullFitter().fit(data["time"], data["status"], entry=data["entry"]).log_likelihood_
        )
    upper = np.nan_to_num(data["upper"], nan=np.inf)
    return WeibullFitter().fit_interval_censoring(data["lower"], upper).log_likelihood_


def _surpyval(kind: str, data: _Data) -> float:
    from surpyval import Weibull, WeibullAFT
    from surpyval.degradation import WienerProcess
    from surpyval.recurrent import CrowAMSAA, GeneralizedRenewal

    time, running = data.get("time"), 1 - np.asarray(data.get("status", 0), int)
    if kind == "lives":
        found = Weibull.fit(time, running, tl=data["entry"])
    elif kind == "intervals":
        found = Weibull.fit(xl=data["lower"], xr=np.nan_to_num(data["upper"], nan=np.inf))
    elif kind == "covariates":
        found = WeibullAFT.fit(x=time, Z=np.transpose([*data["covariate"].values()]), c=running)
    elif kind == "wiener":
        unit = np.indices(data["level"].shape)[0]
        found = WienerProcess.fit(data["time"].ravel(), data["level"].ravel(), unit.ravel(), 1e3)
    elif kind == "minimal":
        found = CrowAMSAA.fit(time, data["unit"], running)
    else:
        kijima = "i" if kind == "last-run" else "ii"
        found = GeneralizedRenewal.fit(time, data["unit"], running, kijima=kijima)
    return found.log_likelihood
