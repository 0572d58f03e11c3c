"""Where a traced function runs: compiled by XLA, or step by step in NumPy."""
