"""Files that hold named arrays, of which one is the data."""
