"""Many fits: simulation studies, sensitivity analyses and cross-validation."""
