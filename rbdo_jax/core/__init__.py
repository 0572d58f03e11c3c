"""The model, results, statuses and errors that every method shares."""
