"""The fits behind the surrogates."""
