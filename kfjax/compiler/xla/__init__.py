"""All that makes up for a compiler or a version of JAX. `versions` says when each piece can go.

Only `extensions` touches JAX's interpreters.
"""
