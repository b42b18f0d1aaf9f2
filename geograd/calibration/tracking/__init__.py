"""Aligning views with their neighbours, as electron tomography does where it has no markers.

Whole views are correlated first. Patches are then tracked, and a bundle adjustment fits the geometry to the tracks
(Mastronarde and Held, Journal of Structural Biology 197, 2017).
"""
