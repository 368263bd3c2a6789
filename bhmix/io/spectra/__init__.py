"""The formats of instruments: a file for each."""
