"""Files and frames to a Dataset; a Dataset and a formula to the design that both fits use."""
