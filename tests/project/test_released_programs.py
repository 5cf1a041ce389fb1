"""A program that follows a release's manual keeps working, and gives what it gave then."""

import runpy
from pathlib import Path

import pytest

NUMBERS = {
    "blocks_0_1": [2.819778, -0.05956029, 0.8954403, 6.203588],
    "by_hand_0_1": [84.52723, 3.161547, 220.5459, 0.004644797],
    "models_0_1": [
        *(493.047, 0.003462043, 436.0674, 557.5032, 0.003562442, 0.003462493),
        *(0.004030625, 0.004251573, -9.797054e-05, 6.756825, 9.599578, 1.853818),
    ],
}


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("name", NUMBERS)
def test_a_released_program(name):
    found = runpy.run_path(str(Path(__file__).parent / "released" / f"{name}.py"))["numbers"]
    assert list(map(float, found)) == pytest.approx(NUMBERS[name], rel=2e-6)
