"""Draws of the parameters' error, which widen the intervals and give the vertices' bands."""
