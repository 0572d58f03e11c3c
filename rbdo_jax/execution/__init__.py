"""Running an analysis for many designs."""
