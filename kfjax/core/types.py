"""Names for the types that recur in every room."""

from typing import Any, TypeAlias

import jax
import numpy as np

# An array of NumPy's, or one of JAX's, which may be traced.
AnyArray: TypeAlias = np.ndarray | jax.Array
# Any nesting of containers and records that `jax.tree` can walk.
PyTree: TypeAlias = Any

# pandas, polars and Arrow are optional, so their classes cannot be named.
PandasIndex: TypeAlias = Any
NativeTable: TypeAlias = Any  # a table or one column, in the library that the user holds it in
