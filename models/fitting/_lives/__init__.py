"""The likelihoods of lives, their diagnostics and their plot. Nothing here reads a file."""
