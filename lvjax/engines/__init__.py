"""One kernel for each numerical method, on plain arrays and functions."""
