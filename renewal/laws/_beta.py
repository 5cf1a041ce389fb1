"""The beta law. In x = log(t / (1 − t)) its density is smooth, with exponential tails.

All its probabilities are integrals in x, since JAX's `betainc` has no derivative in the shapes.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logit
from jax.typing import ArrayLike

from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import gauss
from renewal.laws._law import Law
from renewal.parameters import number

# Knots in x, in widths of the bulk. Beyond the last x, a tail is exponential to all digits.
_WIDTHS = np.array([1.0, 2.0, 3.5, 5.0, 7.0, 10.0, 15.0, 24.0, 40.0])
_LAST = 50.0
_POINTS = 16
# Times nearer than this to 1 are too coarsely rounded to follow a density that is infinite there.
_SLIVER = 0.2**13


class Beta(Law):
    """A share from 0 to 1, with density proportional to t^(alpha − 1) (1 − t)^(beta − 1).

    Within 1e-9 of 1, `density` gives its mean over that span.
    """

    name: ClassVar[str] = "beta"
    alpha: jax.Array = number(above=0)
    beta: jax.Array = number(above=0)

    def support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def density(self, t: ArrayLike) -> jax.Array:
        inside, safe = _inside(t)
        falling = (self.beta - 1) * jnp.log(jnp.maximum(1 - safe, _SLIVER))
        falling -= jnp.where(1 - safe < _SLIVER, jnp.log(self.beta), 0.0)
        logs = (self.alpha - 1) * jnp.log(safe) + falling
        return jnp.where(inside, jnp.exp(logs - self._log_area), 0.0)

    def cdf(self, t: ArrayLike) -> jax.Array:
        return self._tails(t)[0]

    def survival(self, t: ArrayLike) -> jax.Array:
        return self._tails(t)[1]

    def mean(self) -> jax.Array:
        return jnp.asarray(self.alpha / (self.alpha + self.beta))

    @property
    def _log_area(self) -> jax.Array:
        return gammaln(self.alpha) + gammaln(self.beta) - gammaln(self.alpha + self.beta)

    def _tails(self, t: ArrayLike) -> tuple[jax.Array, jax.Array]:
        def both(cut: jax.Array) -> tuple[jax.Array, jax.Array]:
            x, masses = self._in_logits(cut[None], _POINTS)
            return masses @ (x < cut), masses @ (x >= cut)

        inside, safe = _inside(t)
        below, above = jnp.vectorize(both)(logit(safe))
        over = jnp.asarray(t) >= 1
        return jnp.where(inside, below, over), jnp.where(inside, above, ~over)

    def _masses(self, grid: Grid, cuts: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, masses = self._in_logits(logit(_inside(cuts)[1]), grid.order + 4)
        return jax.nn.sigmoid(x), masses

    def _in_logits(self, cuts: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        """A rule in x. Its first and last nodes are infinite, and hold the tails."""
        knots = self._logits(np.concatenate([-_WIDTHS, [0.0], _WIDTHS])).clip(-_LAST, _LAST)
        edges = jnp.sort(jnp.concatenate([knots, np.array([-_LAST, _LAST]), cuts]))
        x, weights = (part.ravel() for part in gauss(edges, count))
        x = jnp.hstack([edges[0], x, edges[-1]])
        logs = self.alpha * x - (self.alpha + self.beta) * jax.nn.softplus(x) - self._log_area
        masses = jnp.hstack([1 / self.alpha, weights, 1 / self.beta]) * jnp.exp(logs)
        return jnp.hstack([-np.inf, x[1:-1], np.inf]), masses / masses.sum()

    def _logits(self, widths: np.ndarray) -> jax.Array:
        a, b = jax.lax.stop_gradient((self.alpha + 1, self.beta + 1))
        return jnp.log(a / b) + jnp.sqrt(1 / a + 1 / b) * widths

    def _breaks(self) -> Any:
        return 1 - np.geomspace(0.2, _SLIVER, 13)

    def _quantiles(self, scores: np.ndarray) -> jax.Array:
        return jax.nn.sigmoid(self._logits(scores * (1 + abs(scores) / 6)))


def _inside(t: ArrayLike) -> tuple[jax.Array, jax.Array]:
    t = jnp.asarray(t, dtype=float)
    inside = (t > 0) & (t < 1)
    return inside, jnp.where(inside, t, 0.5)
