"""Distributions, dependence, and the map from standard normal space."""
