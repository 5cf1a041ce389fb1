"""The suite's reference values: programs in NumPy and SciPy that use no solver."""
