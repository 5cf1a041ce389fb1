"""Trace a function without the `jit` around each of JAX's operations.

For arrays of new shapes that takes a third less time. A loop would be unrolled then, so code that
may hold one, as a user's may, is traced in the usual way.
"""

import jax

# Both serve as decorators.
inlined = jax.disable_jit()
not_inlined = jax.disable_jit(False)
