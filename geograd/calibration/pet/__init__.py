"""The joint fit for rigid detector modules, as in a PET ring.

In: line integrals between the modules' elements.
Out: a `ModuleCalibration`.
"""
