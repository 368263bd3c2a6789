"""The choice of m, α, the prior, the smoothing and the spread, from the data."""
