"""Sequential checking of a Markov system, after Mercier and Roussignol."""

from renewal.models.sequential_checking._chain import k_out_of_n
from renewal.models.sequential_checking._hypotheses import Finding
from renewal.models.sequential_checking._model import Perron, SequentialChecking

__all__ = ["Finding", "Perron", "SequentialChecking", "k_out_of_n"]
