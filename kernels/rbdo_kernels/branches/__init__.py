"""Reading the branches of min, max, abs, where, clip and sort from a traced function."""
