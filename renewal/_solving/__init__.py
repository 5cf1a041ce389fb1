"""From a model to results: evaluate it on finer and finer grids, and estimate the error."""
