from ._audit import audit_errors as audit_errors
from ._simulate import Simulation as Simulation
from ._simulate import simulate as simulate
from ._suite import validate as validate
