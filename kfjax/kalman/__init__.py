"""The Kalman filter itself: `kfjax.equations`, wrapped in checks and taken through time."""
