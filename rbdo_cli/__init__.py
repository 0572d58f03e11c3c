"""The ``rbdo-jax`` command. It stands apart from ``rbdo_jax`` so that its help needs no JAX."""
