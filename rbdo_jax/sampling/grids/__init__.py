"""Integration on tensor grids."""
