"""Searches on a limit state that is the worst of many branches."""
