"""Autofocus: the geometry under which a filtered backprojection is sharpest.

With y_v the band-passed view v, P_v(θ) its projection and e_k the k-th elementary symmetric polynomial, it maximizes

    S(θ) = Σ_ROIs asinh(mean over the ROI's points x of (a 3! e_3 + b 4! e_4)(y_1(P_1 x), ..., y_n(P_n x))).

Those are the third and fourth powers of the backprojection, without the terms in which a view meets itself. It is
taken in small regions of interest (ROIs) only, so no model of the whole object is needed, and truncation does not
matter. Aligning a scan by sharpness is due to Kingston et al., Medical Physics 38, 2011.
"""
