from . import display as display
from . import files as files
from . import kernels as kernels
from . import laws as laws
from . import models as models
from . import parameters as parameters
from . import special as special
from . import validation as validation
from ._optimize import Optimum as Optimum
from ._optimize import TradeOff as TradeOff
from ._optimize import optimize as optimize
from ._optimize import trade_off as trade_off
from ._process._conformance import check_kernel as check_kernel
from ._process._process import Process as Process
from ._results._results import Result as Result
from ._results._results import Results as Results
from ._solving._gradient import gradient as gradient
from ._solving._model import Model as Model
from ._solving._solve import Solution as Solution
from ._solving._solve import solve as solve
from ._sweeps._sweep import Sweep as Sweep
from ._sweeps._sweep import sweep as sweep
from .errors import InputError as InputError
from .errors import ToleranceError as ToleranceError
from .kernels._grid import Grid as Grid

__version__: str
