"""Plots and saved files."""
