"""How far a solution can be trusted.

In: the `Solution`, which is only read.
Out: a `ScanRecord` of named values, standard errors and warnings.
"""
