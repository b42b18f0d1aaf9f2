"""The statistics that all estimators share.

Each estimator splits its data into regions, whose errors are taken as independent, and gives each region's
gradient and one Hessian. Steps, standard errors and tests follow from those, without another fit.
"""
