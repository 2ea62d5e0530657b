"""Greeks, and sensitivities to quotes through a fit."""
