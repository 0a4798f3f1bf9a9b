"""Wallace-Freeman, maximum likelihood and bias-reduced estimation from a plain log-density."""

import jax

# A scoped switch breaks an outer jit or grad, so float64 is turned on for the whole process.
jax.config.update("jax_enable_x64", True)
