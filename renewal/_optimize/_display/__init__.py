"""The classes that the optimiser returns, with their tables, frames and plots."""
