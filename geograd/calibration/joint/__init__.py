"""Least squares in the volume and the geometry together, from coarse levels to fine.

In: a `JointModel` of the scan, and a point to start from.
Out: a `JointFit`, with the point, each level's volume, and the problem linearized at the end.
"""
