"""Probabilities of unions of polyhedra under the standard normal distribution."""
