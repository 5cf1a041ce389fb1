"""Where the suite's reference values come from: programs in NumPy and SciPy that use no solver.

``python -m renewal.validation.references`` runs them, and prints each answer beside the figure
that the suite holds. A test does the same.
"""
