"""Tuned array code that knows nothing of reliability. Internal to rbdo_jax: not a public interface."""
