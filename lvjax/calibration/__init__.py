"""One file a fit: residuals, penalty, starting point and diagnostics."""
