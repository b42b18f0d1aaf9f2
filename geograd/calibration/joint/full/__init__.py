"""The joint fit at the resolution of the user's voxels, which is the method of Haouchat et al.

It is the same `JointProblem` as the coarse fit's, on all the views. They are kept in batches, each a `Level`.
"""
