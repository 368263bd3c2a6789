"""Each observation's proportions, given the parameters.

`summaries` makes the maps, and `draws` the chains. Both work on the density of `models.reduced`, in
the coordinates of `chart`. Where each value has its own weight, `irls` finds that density.
"""
