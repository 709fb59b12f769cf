"""The Kalman filter itself: `kfjax.core.equations`, wrapped in checks and taken through time."""
