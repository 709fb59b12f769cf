"""Which workarounds the installed JAX needs. Each can be deleted with the versions that need it."""

import jax

_BEFORE_0_12 = jax.__version_info__ < (0, 12)

# Before 0.12, `custom_jvp` rules are dropped inside a `scan` that has been differentiated.
FORGETS_CUSTOM_JVP = _BEFORE_0_12


def needs_fusion_hints() -> bool:
    """Before 0.12, the CPU backend drops barriers and dispatches a loop's operations one by one."""
    return _BEFORE_0_12 and jax.device_count() == 1


def lacks_mulhi() -> bool:
    """Before 0.12, `lax.mulhi` does not compile for more than one device."""
    return _BEFORE_0_12 and jax.device_count() > 1
