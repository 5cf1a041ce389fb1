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
    shapes, found = truth.get("shape", 0.0), {}
    if "transition" in truth:
        gaps = np.ones((units, readings))
        found["profile"] = draw_profiles(rng, truth["transition"], units, readings)
        shapes = np.asarray(shapes)[found["profile"][:, :-1]]
    time = np.c_[np.zeros(units), gaps.cumsum(axis=1)]
    if "drift" in truth:
        gains = rng.normal(truth["drift"] * gaps, truth["volatility"] * np.sqrt(gaps))
    elif "mean" in truth:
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
    An "inspected" unit is seen every 2 to 6 up to the age 14, which gives `lower` and `upper`.
    With an `effect` in `truth`, lives have covariates x1, x2, ... from -1 to 1.
    """
    size = 5 * count + 50
    if law == "weibull":
        lives = truth["scale"] * rng.weibull(truth["shape"], size)
    elif law == "normal":
        lives = rng.normal(truth["mu"], truth["sigma"], 2 * size)
        lives = lives[lives > 0][:size]
    elif law == "lognormal":
        lives = rng.lognormal(truth["mu"], truth["sigma"], size)
    else:
        lives = rng.gamma(truth.get("shape", 1.0), 1 / truth["rate"], size)
    if "effect" in truth:
        values = rng.choice([-1.0, -0.3, 0.3, 1.0], (count, len(truth["effect"])))
        lives, named = (
            lives[:count] * np.exp(values @ truth["effect"]),
            dict(enumerate(values.T, 1)),
        )
        covariates = {f"x{at}": column for at, column in named.items()}
        return {"time": np.minimum(lives, 14), "status": lives <= 14, "covariate": covariates}
    if watch == "inspected":
        gap = rng.uniform(2, 6, count)
        lower = np.minimum(lives[:count], 14) // gap * gap
        return {"lower": lower, "upper": np.where(lower + gap < 14, lower + gap, np.nan)}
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


def draw_repairs(
    rng: np.random.Generator, repairs: str, truth: dict[str, Any], systems: int
) -> dict[str, np.ndarray]:
    """The arguments `unit`, `time` and `status` for Weibull systems, watched up to 20 to 40."""
    kept = 1 - truth.get("efficiency", repairs == "as-new")
    shape, scale, rows = truth["shape"], truth["scale"], []
    for unit in range(systems):
        clock, age, end = 0.0, 0.0, rng.uniform(20, 40)
        while clock < end:
            run = scale * ((age / scale) ** shape + rng.exponential()) ** (1 / shape) - age
            clock, age = (
                clock + run,
                kept * (age + run) if repairs == "whole-age" else age + kept * run,
            )
            rows.append((unit, min(clock, end), clock < end))
    return dict(zip(("unit", "time", "status"), np.transpose(rows), strict=True))
