"""From stored frames to line integrals: their order, flats and darks, and what the images show."""
