"""Pareto fronts under reliability constraints."""
