"""The joint fit: least squares in the volume and the geometry together, from coarse levels to fine.

With A(θ) the ray transform of B-spline coefficients c, p the blurred views and W their weighting, it minimizes

    ½ (A(θ) c - p)ᵀ W (A(θ) c - p) + ½ μ |min(c, 0)|² + ½ θᵀ Λ θ.

The derivatives of A are those of Haouchat et al., Geometry Calibration in Tomography with a Differentiable
Ray-Based Model.
"""
