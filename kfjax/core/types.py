"""Names for the types that recur in every room."""

from typing import Any, TypeAlias

import jax
import numpy as np

from kfjax.compiler.xla.types import PyTree as PyTree

# An array of NumPy's, or one of JAX's, which may be traced.
AnyArray: TypeAlias = np.ndarray | jax.Array

# pandas, polars and Arrow are optional, so their classes cannot be named.
PandasIndex: TypeAlias = Any
NativeTable: TypeAlias = Any  # a table or one column, in the library that the user holds it in
