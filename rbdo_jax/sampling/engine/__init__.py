"""What all samplers share: the loop, the sums, the result and its derivatives."""
