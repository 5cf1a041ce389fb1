"""The reference programs against the figures that they are known to give."""

import pytest

from renewal.validation import _cases as base
from renewal.validation._build import wear
from renewal.validation.references import _checking, _regenerative, _repair

REPAIRS = {
    "degradation": [0.9789024393, 0.3286698442, 248.3638449, 3.778080921, 68.56353787],
    "age": [0.9873338625, 0.3277233859, 255.1803403, 3.794590769, 68.97262691],
}
CHECKING = [0.9833922576993839, 0.002483736239063265, 1.0013749557647258, 403.17291925171776]
WEIBULL = {0.5: 2.047613594824537, 2: 1.8940393467870953, 3: 1.801075256893377}


@pytest.mark.parametrize(
    ("program", "model", "figures", "error"),
    [
        *((_repair.results, base.REPAIR.replace(repair=r), v, 5.5e-7) for r, v in REPAIRS.items()),
        (_checking.results, base.CHECKING, CHECKING, 5e-9),
        (_regenerative.monitoring, base.MONITORING, [0.3027863627593399], 5e-11),
        *(
            (_regenerative.weibull, base.RENEWALS.replace({"lifetime.shape": k}), [count], 5e-15)
            for k, count in WEIBULL.items()
        ),
    ],
)
def test_values(program, model, figures, error):
    assert list(program(model).values()) == pytest.approx(figures, rel=error, abs=0)


@pytest.mark.parametrize(
    ("changes", "figures"),
    [
        ({"wear": wear(1, 0.5)}, (13.60157, 0.3094196)),
        ({"wear": wear(2, 1)}, (14.13126, 0.3027557)),
        ({"wear": wear(4, 2)}, (14.60492, 0.2977222)),
        ({"policy": "separate"}, (2.34024, 3.75244, 12.0888794)),
        ({"policy": "joint"}, (2.49714, 4.12904, 9.4491761)),
    ],
)
def test_optima(changes, figures):
    if "wear" in changes:
        found = _regenerative.best_alarm(base.MONITORING.replace(changes))
    else:
        found = _regenerative.best_thresholds(base.UNITS.replace(changes))
    assert found[:-1] == pytest.approx(figures[:-1], abs=1e-5)
    assert found[-1] == pytest.approx(figures[-1], abs=5e-8)
