"""Plots and files."""
