"""Vertices and correlated noise from observations with known recipes.

Blind, noise inside the vertices' plane looks like a change of proportions. Recipes show it, and
show what goes with it off the plane, so it can be predicted and taken out. `regression` fits one
form of that model, `cross_validation` chooses among forms, and `error_model` makes the noise agree
with the cross-validated errors.
"""
