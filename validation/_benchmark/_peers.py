"""Other libraries on the same renewal functions, each over a range of its settings.

A ladder is one family of settings, from coarse to fine. It is climbed until the error is
negligible or a call takes too long. Each call starts from the law's parameters, and returns the
curve at `TIMES`, from which both cases are scored.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import gammainc

from renewal.validation._benchmark._measure import Row, once, peak_megabytes, timed
from renewal.validation._benchmark._renewals import HORIZON, SHAPES, TIMES, case, true_error

_Ladder = list[tuple[str, Callable[[], np.ndarray]]]

_NEGLIGIBLE = 1e-10
_BUDGET = 0.05
# Uniform grids that hold every one of `TIMES`, and whole intervals of voles' widest mesh.
_STEPS = [400 * count for count in (1, 2, 3, 4, 6, 8, 16, 32, 48, 64, 96, 128, 256, 512)]
_INTERVALS = (5, 10, 14, 20, 28, 40, 56, 80, 160)
_MOST_NODES = 5  # that voles is compiled for


def renewing(library: str, patience: float) -> Iterator[Row]:
    """Rows for one library. A ladder ends with the first call that takes `patience` seconds."""
    for shape in SHAPES:
        for ladder in _LADDERS[library](shape):
            for rung, (setting, call) in enumerate(ladder):
                values, seconds = once(call)
                # The first call of a ladder may import or fill caches.
                if seconds < 4 * _BUDGET or not rung:
                    seconds = timed(call, _BUDGET).seconds
                errors = true_error(shape, values[-1]), true_error(shape, values)
                for curve, error in enumerate(errors):
                    name = case(shape, bool(curve))
                    yield Row(name, library, setting, seconds, None, peak_megabytes(), error)
                if errors[1] < _NEGLIGIBLE or seconds > patience:
                    break


def _at_times(values: np.ndarray) -> np.ndarray:
    stride = (len(values) - 1) // len(TIMES)
    return values[stride::stride]


def _relife(shape: float) -> Iterator[_Ladder]:
    from relife.lifetime_models import Gamma
    from relife.stochastic_processes import RenewalProcess

    def curve(steps: int) -> np.ndarray:
        return _at_times(RenewalProcess(Gamma(shape, 1.0)).renewal_function(HORIZON, steps + 1)[1])

    yield [(f"{steps} steps", partial(curve, steps)) for steps in _STEPS]


def _repyability(shape: float) -> Iterator[_Ladder]:
    """The failures of one unit that is repaired at once. There is no setting for accuracy."""
    from repyability import RepairableRBD
    from surpyval import Gamma

    def curve() -> np.ndarray:
        unit = {"reliability": Gamma.from_params([shape, 1.0]), "repairability": "instant"}
        system = RepairableRBD([("in", "unit"), ("unit", "out")], {"unit": unit})
        return system.expected_failures(TIMES)

    yield [("default", curve)]


def _voles(shape: float) -> Iterator[_Ladder]:
    """Sampled kernels where the density is finite, and callable ones on several meshes."""
    import voles

    def density(time: np.ndarray) -> np.ndarray:
        return time ** (shape - 1) * np.exp(-time) / math.gamma(shape)

    def sampled(quadrature: str, divisions: int, steps: int) -> np.ndarray:
        times = np.linspace(0, HORIZON, steps + 1)
        values = voles.solve_VIE_2(
            kernel_values=density(times),
            g_values=gammainc(shape, times),
            time_step=HORIZON / steps,
            coll_divs=divisions,
            quadrature=quadrature,
        )
        return _at_times(values)

    def graded(power: float, intervals: int) -> np.ndarray:
        _, solution = voles.function_solve_VIE_2(
            kernel=density,
            g=partial(gammainc, shape),
            mesh_breakpoints=HORIZON * np.linspace(0, 1, intervals + 1) ** power,
            coll_nodes=voles.radau_iia_nodes(_MOST_NODES),
            kernel_singularity={0.0: 1 - shape} if shape < 1 else 0.0 if shape % 1 else None,
            return_function=True,
            show_warnings=False,
        )
        return solution(TIMES)

    for rule in [("collocation", 4), ("product", 4), ("product", 6)] * (shape >= 1):
        name = "{} rule, {} divisions".format(*rule)
        yield [(f"{name}, {steps} steps", partial(sampled, *rule, steps)) for steps in _STEPS]
    # The last power is that of `optimal_graded_mesh`. Milder gradings often do better here.
    for power in (3, 5, _MOST_NODES / shape) if shape < 1 else (1, 2):
        name = f"callable, grading {power:g}"
        yield [(f"{name}, {n} intervals", partial(graded, power, n)) for n in _INTERVALS]


_LADDERS = {"ReLife": _relife, "RePyability": _repyability, "voles": _voles}
