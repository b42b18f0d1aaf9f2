"""Global methods, for an axis or views that are too far off for local steps to find.

In: the radiographs and the unknowns.
Out: a `Start`, which proposes a point.
"""
