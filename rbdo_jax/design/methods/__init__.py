"""The methods of ``optimize``."""
