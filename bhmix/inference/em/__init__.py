"""The parameters, given the scores: the start, the E-step, the M-step and their drivers."""
