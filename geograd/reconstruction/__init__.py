"""Filtered backprojection for calibrated geometries."""
