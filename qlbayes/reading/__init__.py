"""Files and point patterns to a Dataset. Nothing here knows of formulas or models."""
