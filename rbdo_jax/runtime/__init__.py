"""What surrounds a running analysis: progress, interrupts and the count of external runs."""
