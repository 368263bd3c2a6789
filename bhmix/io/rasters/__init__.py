"""Images with a georeference: a file for each format."""
