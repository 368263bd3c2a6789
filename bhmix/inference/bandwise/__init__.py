"""Fits that weigh each value on its own: known sources, counts and stated uncertainties."""
