"""Arrays and Datasets in, Matplotlib figures out."""
