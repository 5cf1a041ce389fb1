"""The likelihoods of wear, their diagnostics and their plots. Nothing here reads a file."""
