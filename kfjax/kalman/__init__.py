"""The Kalman filter itself. Start at `equations`; the rest wraps them or repeats them."""
