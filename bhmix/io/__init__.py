"""Files and arrays in, files out. It knows of grids, and nothing of the model."""
