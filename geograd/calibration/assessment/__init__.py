"""How far a finished fit can be trusted.

In: the fit, which is only read.
Out: a `ScanRecord` of named values, standard errors and warnings.
"""
