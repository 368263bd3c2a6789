"""Choosing and doubting: the automatic options, misfit, and the estimate's own error."""
