"""Random numbers and point sets, computed from their index."""
