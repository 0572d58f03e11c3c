"""Root finders and optimisers that run inside compiled loops."""
