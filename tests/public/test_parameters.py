import numpy as np
import pytest

from renewal import Grid, InputError
from renewal.files import check_writable, written_whole
from renewal.models import GammaWear
from renewal.parameters import Parameters, choice, number


class Plant(Parameters):
    wear: GammaWear
    counts: np.ndarray = number(at_least=1, whole=True, ndim=1)
    mode: str = choice("keep", "restart", default="keep")


PLANT = Plant(GammaWear(shape=1, rate=2), [1, 2])


def test_dotted_keys():
    changed = PLANT.replace({"wear.rate": 5, "counts.1": 7}, mode="Restart")
    assert (changed.get("wear.rate"), changed.get("counts.1"), changed.mode) == (5, 7, "restart")
    assert PLANT.get("counts.1") == 2
    assert PLANT.keys() == ["wear.shape", "wear.rate", "counts"]
    assert PLANT.range("counts.0").whole


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wear.rate": -1}, r"wear.rate = -1.0 must be a finite number, above 0"),
        ({"wear.rate": np.nan}, r"wear.rate = nan"),
        ({"wear.rate": "fast"}, r"wear.rate = 'fast' must be a number"),
        ({"wear.rate": True}, r"wear.rate = True must be a number"),
        ({"wear.scale": 1}, r"wear.rate and scale: give exactly one"),
        ({"wear.rat": 1}, r"Did you mean 'wear.rate'"),
        ({"wear": 3}, r"wear = 3 must be a GammaWear"),
        ({"counts": [1, 2.5]}, r"counts.1 = 2.5 must be a whole number"),
        ({"counts": [[1], [2, 3]]}, r"counts = .* must be a list of numbers"),
        ({"counts.2": 1}, r"unknown key 'counts.2'"),
        ({"mode": "kep"}, r"Did you mean 'keep'"),
    ],
)
def test_bad_values_are_named(change, message):
    with pytest.raises(InputError, match=message):
        PLANT.replace(change)


def test_a_joined_grid_still_spans_each_reach():
    joined = Grid(steps=8, lags=4, sizes=(1, 5)).join(Grid(steps=32, lags=3, sizes=(2, 1)))
    assert (joined.steps, joined.lags, joined.sizes) == (32, 16, (2, 5))


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "out.csv"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), written_whole(target) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(InputError, match="is an input"):
        check_writable(target, inputs=[target])
    with pytest.raises(InputError, match="cannot write"):
        check_writable(tmp_path / "missing" / "out.csv")
