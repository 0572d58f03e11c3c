"""A design problem and its variables."""
