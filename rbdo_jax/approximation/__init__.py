"""Methods that approximate the limit state around its most likely failure point."""
