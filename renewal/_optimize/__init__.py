"""One optimiser for every model. "Method" in docs/optimization.md explains its four stages.

1. Prepare: `_goal` reads the objective, and `_entries` the keys. `_space` gives each number a
   coordinate, `_planning` finds one grid for all, and `_surface` gives values and slopes on it.
2. Search: `_search` scans the coarsest level for basins, and `_descent` goes down in each.
3. Confirm: `_confirm` ranks them on the model's own level, where `_newton` settles the best.
4. Conclude: `_conclude` gives the results and the status there, and `_leeway` the room around it.

`_driver` runs them once, and `_trade_off` along a curve. `_sensitivity` differentiates an optimum.
"""

from renewal._optimize._driver import optimize
from renewal._optimize._optimum import Optimum
from renewal._optimize._trade_off import TradeOff, trade_off

__all__ = ["Optimum", "TradeOff", "optimize", "trade_off"]
