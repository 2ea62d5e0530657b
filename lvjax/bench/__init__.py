"""`lvjax bench`: the kernels, fits and Greeks, timed on each device present."""
