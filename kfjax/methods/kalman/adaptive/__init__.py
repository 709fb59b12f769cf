"""Following noise that drifts, by recursive maximum likelihood."""
