"""Derivatives of functions that support only some modes and orders."""
