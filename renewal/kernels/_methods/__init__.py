"""The numerical methods that solve a kernel on one grid: at a time, and in the long run."""
