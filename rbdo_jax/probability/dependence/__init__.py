"""The joint distribution of the inputs."""
