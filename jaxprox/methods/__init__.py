"""The methods that `solve` can run, one a file."""
