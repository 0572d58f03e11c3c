"""Surrogate models of costly limit-state functions, and the methods that train them."""
