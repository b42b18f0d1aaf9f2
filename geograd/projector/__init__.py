"""The x-ray transform, its adjoint and its geometry gradients, over either back end."""
