"""The mathematics over time, as pure JAX: filters, smoothers, samples and simulations."""
