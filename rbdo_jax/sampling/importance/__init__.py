"""Importance sampling, around design points or from a fitted mixture."""
