"""The step, the drivers that arrange it, and one file for each estimator."""
