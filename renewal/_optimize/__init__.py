"""One optimiser for every model: scan, descend by gradient, confirm on finer grids."""

from renewal._optimize._driver import optimize
from renewal._optimize._optimum import Optimum
from renewal._optimize._trade_off import TradeOff, trade_off

__all__ = ["Optimum", "TradeOff", "optimize", "trade_off"]
