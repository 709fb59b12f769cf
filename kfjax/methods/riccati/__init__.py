"""Algebraic and differential Riccati equations, Lyapunov equations, discretisation."""
