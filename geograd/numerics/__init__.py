"""Numerical tools that know nothing of tomography, for NumPy and CuPy arrays alike."""
