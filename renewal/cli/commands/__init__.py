"""One module for each command, with a function `command` that imports JAX only when run."""
