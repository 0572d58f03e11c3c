"""The distributions of single inputs."""
