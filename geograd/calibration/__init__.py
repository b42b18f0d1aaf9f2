"""Finding the geometry and the volume together. docs/method.md describes the scheme."""
