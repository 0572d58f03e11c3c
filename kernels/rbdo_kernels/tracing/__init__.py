"""Traced functions as data: comparing them, and reading what they contain."""
