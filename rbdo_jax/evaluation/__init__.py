"""A model as the methods evaluate it: traced, bound to a design, and in standard normal space."""
