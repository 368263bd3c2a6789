"""Finding the parameters and the proportions, from arrays. It knows nothing of files."""
