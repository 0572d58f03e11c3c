"""Special functions that are accurate in the tails and differentiable."""
