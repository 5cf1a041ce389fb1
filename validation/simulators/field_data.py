"""Readings and lives as a plant would record them, drawn from known parameters."""

from typing import Any

import numpy as np


def draw_readings(
    rng: np.random.Generator, truth: dict[str, Any], units: int, readings: int
) -> dict[str, np.ndarray]:
    """The arguments `time` and `level` of a fit, and `profile` if `truth` has a transition.

    Units are new at time 0 and are read then, and at `readings` further times about 1 apart.
    """
    gaps = rng.choice([0.5, 1.0, 1.5], (units, readings))
    shapes, found = truth["shape"], {}
    if "transition" in truth:
        gaps = np.ones((units, readings))
        found["profile"] = draw_profiles(rng, truth["transition"], units, readings)
        shapes = np.asarray(shapes)[found["profile"][:, :-1]]
    time = np.c_[np.zeros(units), gaps.cumsum(axis=1)]
    if "mean" in truth:
        gains = rng.wald(truth["mean"] * gaps, shapes * gaps**2)
    else:
        rates = np.full((units, 1), truth["rate"])
        if variation := truth.get("rate_variation"):
            rates = rng.gamma(variation**-2, rates * variation**2)
        gains = rng.gamma(shapes * np.diff(time ** truth.get("exponent", 1.0))) / rates
    level = np.c_[np.zeros(units), gains.cumsum(axis=1)]
    errors = rng.normal(0.0, truth.get("noise", 0.0), level.shape)
    return {"time": time, "level": level + errors} | found


def draw_profiles(rng: np.random.Generator, transition: Any, units: int, steps: int) -> np.ndarray:
    """Histories of a chain, which start evenly in its states."""
    bounds = np.cumsum(transition, axis=1)[:, :-1]
    states = [np.arange(units) % len(bounds)]
    for _ in range(steps):
        states.append(np.sum(rng.random((units, 1)) > bounds[states[-1]], axis=1))
    return np.transpose(states)


def draw_lives(
    rng: np.random.Generator, law: str, truth: dict[str, Any], count: int, watch: str = "staggered"
) -> dict[str, np.ndarray]:
    """The arguments `time`, `status` and `entry` of a fit, for lives of about 10.

    A "staggered" watch first sees half the units at an age up to 8, if they reach it, and follows
    each for 2 to 16. The others begin at age 0. A "complete" one lasts until all have failed, and a
    "first-quarter" one until a quarter have. A "young" fleet is of ages up to 2.5, so few have.
    """
    size = 5 * count + 50
    if law == "weibull":
        lives = truth["scale"] * rng.weibull(truth["shape"], size)
    elif law == "lognormal":
        lives = rng.lognormal(truth["mu"], truth["sigma"], size)
    else:
        lives = rng.gamma(truth.get("shape", 1.0), 1 / truth["rate"], size)
    if watch != "staggered":
        lives = lives[:count]
        ends = {"complete": np.inf, "first-quarter": np.sort(lives)[count // 4 - 1]}
        last = rng.uniform(0, 2.5, count) if watch == "young" else ends[watch]
        return {"time": np.minimum(lives, last), "status": lives <= last}
    entry = rng.uniform(-8, 8, size).clip(0)
    seen = np.flatnonzero(lives > entry)[:count]
    lives, entry = lives[seen], entry[seen]
    last = entry + rng.uniform(2, 16, count)
    return {"time": np.minimum(lives, last), "status": lives <= last, "entry": entry}
