"""The other kinds of fit to the same data, ranked by Akaike's criterion."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from renewal import InputError
from renewal.display import Table
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._lives._data import REPAIRS
from renewal.models.fitting._lives._laws import FAMILIES
from renewal.models.fitting._lives._likelihood import LifeForm
from renewal.models.fitting._options import Form
from renewal.models.fitting._wear._increments import Increments

Candidates = tuple[dict[str, Any], ...]


def other_wear(form: Form, data: Increments) -> Iterator[Form]:
    """The forms whose likelihoods compare with this one's. Noise is slow, so it is by request."""
    exact_too = form.noise and form.resolution is None and data.gain.min() > 0
    kinds = [("gamma", trend, varying) for varying in (False, True) for trend in (False, True)]
    kinds += [(one, False, False) for one in ("inverse-gaussian", "wiener") if data.shares is None]
    for kind, noise in itertools.product(kinds, [False, True] if exact_too else [form.noise]):
        has = {"exponent": kind[1], "rate_variation": kind[2], "noise": noise}
        fix = {key: one for key, one in form.fix.items() if has.get(key, kind[0] == form.process)}
        if (rival := Form(*kind, noise, form.resolution, fix)).is_possible:
            yield rival


def other_lives(form: LifeForm) -> Iterator[LifeForm]:
    """The kinds of repair, or else the laws. Each keeps the fixed keys that mean the same in it."""
    for kind in REPAIRS if form.repairs else ():
        lacks = ["efficiency"] * (REPAIRS[kind] is not None)
        yield form._replace(repairs=kind, fix={k: v for k, v in form.fix.items() if k not in lacks})
    effects = {key: one for key, one in form.fix.items() if key.startswith("effect.")}
    for law in () if form.repairs else dict.fromkeys([form.kind, *FAMILIES]):
        yield form if law is form.kind else LifeForm(law, None, form.covariates, effects)


def ranked(forms: Iterable[Any], estimate: Callable[[Any], Estimate]) -> Candidates:
    """The best first, and last those that give no fit."""
    candidates: list[dict[str, Any]] = []
    for form in forms:
        flags = form.flags + "".join(f" --fix {key}={one:g}" for key, one in form.fix.items())
        try:
            found = estimate(form)
        except InputError as error:
            candidates.append({"options": flags, "failure": str(error).split(". ")[0]})
            continue
        height = float(found.log_likelihood)
        scores = {"parameters": found.free, "log_likelihood": height}
        candidates.append({"options": flags, **scores, "aic": 2 * found.free - 2 * height})
    return tuple(sorted(candidates, key=lambda one: one.get("aic", math.inf)))


def ranking(candidates: Candidates) -> Table:
    """For people."""

    def cells(one: dict[str, Any]) -> list[str]:
        if "failure" in one:
            return ["", "", "", f"no fit: {one['failure']}"]
        scores = one["log_likelihood"], one["aic"], one["aic"] - candidates[0]["aic"]
        return [str(one["parameters"]), *(f"{score:.2f}" for score in scores)]

    header = ["candidate", "parameters", "log-likelihood", "AIC", "above the best"]
    return Table(header, [[one["options"], *cells(one)] for one in candidates])
