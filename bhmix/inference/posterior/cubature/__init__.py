"""Posterior means and quantiles without a chain: a lattice rule under a transport map."""
