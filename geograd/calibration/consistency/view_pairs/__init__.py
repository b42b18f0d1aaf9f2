"""Each view's shifts in a cone beam, from what pairs of views have in common. It needs no volume and no texture."""
