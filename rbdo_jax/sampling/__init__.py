"""Estimates of the failure probability from samples."""
