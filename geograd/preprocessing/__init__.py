"""From projections as the user has them to images that a fit can use.

In: a stack [view, row, column] of any kind that can be sliced by view, and the pixels' weights.
Out: `Radiographs`, which are mended, binned if large, and scaled to air at zero and an object of about one.
"""
