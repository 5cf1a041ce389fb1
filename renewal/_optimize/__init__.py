"""One optimiser for every model. "Method" in docs/optimization.md explains its four stages.

1. Prepare: `_goal` reads the objective, `_space` maps the keys to a unit cube with an `_axis` for
   each number, and `_setup` plans one grid for it. `_surface` then gives values and slopes.
2. Search: `_search` scans for basins, `_local` descends in each, and `_windows` repeats that on
   wider ranges while the loss still falls towards an open end.
3. Confirm: `_confirm` ranks the minima on a finer grid, and `_newton` settles the best one.
4. Conclude: `_conclude` gives the results and the status there, and `_leeway` the room around it.

`_driver` runs the stages once, and `_trade_off` repeats stages 2 to 4 along a curve. Only these two
import `_display`, to construct their result. `_sensitivity` differentiates an optimum.
"""

from renewal._optimize._display._curve import TradeOff
from renewal._optimize._display._optimum import Optimum
from renewal._optimize._driver import optimize
from renewal._optimize._trade_off import trade_off

__all__ = ["Optimum", "TradeOff", "optimize", "trade_off"]
