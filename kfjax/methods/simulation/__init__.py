"""Keys, noise and roll-outs."""
