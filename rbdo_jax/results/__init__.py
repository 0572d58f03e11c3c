"""What analyses return and raise."""
