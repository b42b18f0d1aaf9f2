"""Conditions that the views of any object meet: conjugate rays, the mean view's symmetry, and centres of mass."""
