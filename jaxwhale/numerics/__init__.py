"""Tools that know nothing of whales, files or samplers."""

import os

import jax

if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
    # Calls then run on the calling thread, so several threads can share one compiled function and fill every core.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
