"""Monte Carlo EM (Wei and Tanner, 1990) on principal component scores.

`multistart` runs it from each `start`. `driver` feeds the loop with one `iteration` after another,
each of an `estep`, an `mstep` and a BHHH `scoring` step.
"""
