"""Assemble the events of a `Process` into an operator on one grid, and plan that grid."""
