"""The model c = H p + e: its NumPyro definition, its parameters and its reduced density.

`mixing`, `likelihoods` and `priors` are its three seams. Each holds a file for each choice.
"""
