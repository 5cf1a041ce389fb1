"""Solve one model at many values of its keys."""
