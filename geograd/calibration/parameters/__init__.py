"""What may move.

In: the nominal views, the names in `free`, and a user's `Parameterization`.
Out: `Unknowns`, which turn a parameter vector into views. The estimators pass geometries as such vectors.
"""
