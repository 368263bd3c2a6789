"""Estimating the parameters by EM (Dempster, Laird and Rubin, 1977).

`loop` runs every fit. Its updates come from `monte_carlo` on principal component scores, from
`weighted` on single values, from `population` for the prior alone, and from `library_variability`.
"""
