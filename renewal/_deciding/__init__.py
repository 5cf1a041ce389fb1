"""The best rule of any form, by policy iteration on the kernels of a `Process`."""
