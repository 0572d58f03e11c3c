"""Solvers for the design point. Each is a state and a step; ``iteration.iterate`` runs them."""
