"""Algebraic and differential Riccati equations, and Lyapunov equations."""
