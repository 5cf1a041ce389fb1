"""One optimiser for every model: scan, descend by gradient, confirm on finer grids.

`_driver.optimize` runs these stages in order, and docs/optimization.md explains them.

1. Prepare: `_goal` reads the objective, `_space` maps the keys to a unit cube, and `_setup` plans
   one grid for it. `_surface` then gives values and slopes at any point, and remembers them.
2. Search: `_search` scans for basins, `_local` descends in each, and `_windows` repeats that on
   wider ranges while the loss still falls towards an open end.
3. Confirm: `_confirm` ranks the minima on a finer grid, and `_newton` settles the best one.
4. Conclude: `solve` gives the results there, `_verdict` the status, and `_leeway` the room.

`_sensitivity` differentiates an optimum, and `_trade_off` repeats stages 2 to 4 along a curve.
"""

from renewal._optimize._display._optimum import Optimum
from renewal._optimize._driver import optimize
from renewal._optimize._trade_off import TradeOff, trade_off

__all__ = ["Optimum", "TradeOff", "optimize", "trade_off"]
