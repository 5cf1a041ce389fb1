"""A model of the package: a sweep, an optimum, a fixed grid under `vmap`, a fit, and JSON."""

import contextlib
import io
import json

import jax
import jax.numpy as jnp

import renewal
from renewal.cli import main
from renewal.laws import Weibull
from renewal.models.age_replacement import AgeReplacement, Costs

jax.config.update("jax_enable_x64", True)


def printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main([*line.split(), "--json"]) == 0
    return json.loads(text.getvalue())


model = AgeReplacement(
    lifetime=Weibull(shape=2.5, scale=1000), age=100, costs=Costs(corrective=5, preventive=1)
)
best = renewal.optimize(model, "age", minimize="cost_rate")
swept = renewal.sweep(model, {"age": [400, 500]}, results=["cost_rate"])
grid = renewal.solve(model).grid
batch = jax.jit(jax.vmap(lambda age: renewal.solve(model.replace(age=age), grid=grid)))
slope, error = renewal.gradient(renewal.solve(model), ["age"])["age"]["cost_rate"]
numbers = [
    best.at["age"],
    best["cost_rate"].value,
    *best.leeway["age"],
    *swept["cost_rate"].value,
    *batch(jnp.array([300.0, 900.0]))["cost_rate"].value,
    slope,
    printed("solve two-unit --set costs.setup=12")["results"]["cost_rate"]["value"],
    printed("sweep two-unit --over costs.setup=10,20")["points"][1]["results"]["cost_rate"][
        "value"
    ],
    printed("fit simulated-wear")["results"]["shape"]["value"],
]
