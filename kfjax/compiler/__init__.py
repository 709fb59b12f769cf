"""From one run's plain JAX to a kernel for many runs. It knows nothing of models or series."""
