"""Placing one scan of an object against another, by the part that both show.

With A and B the fine detail of their FDK volumes, it finds the shift and the small turn d(x) that minimize

    Σ_tiles w Σ_x (A(x) - g B(x - d(x)))²

by Gauss-Newton steps (Lucas and Kanade, 1981). Each tile has its own gain g and weight w, so the two may differ in
contrast, as at two energies, and some of the object may have changed.
"""
