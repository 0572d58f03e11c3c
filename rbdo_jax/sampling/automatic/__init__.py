"""``analyze``, which chooses samplers and checks them against each other."""
