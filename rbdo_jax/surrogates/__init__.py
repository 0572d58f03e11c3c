"""Cheap stand-ins for costly limit states, and the methods that learn them."""
