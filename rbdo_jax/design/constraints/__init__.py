"""Reliability targets as constraints for an optimiser."""
