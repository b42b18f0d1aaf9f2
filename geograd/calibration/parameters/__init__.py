"""What may move.

In: the nominal views, the names in `free`, and a user's `Parameterization`.
Out: `Unknowns`, which turn a vector, called a point, into views. Every stage passes geometries as such points.
"""
