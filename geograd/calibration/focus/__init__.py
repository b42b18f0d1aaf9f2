"""Calibration by the sharpness of a filtered backprojection, at the detector's own resolution.

The backprojection is taken at scattered points only, so no model of the whole object is needed, and
truncation does not matter.

In: a `FocusModel` of the scan, and a point to start from.
Out: a `FocusFit`, with the point and its fits to halves of the sample; or nothing, if no detail comes into focus.
"""
