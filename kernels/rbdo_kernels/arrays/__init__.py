"""Small operations on vectors, blocks of samples and sets of points."""
