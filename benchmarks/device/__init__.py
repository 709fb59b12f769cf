"""What ten minutes with a GPU can show: whether kfjax is right there, and how fast it is.

A borrowed machine may have no network. Two of kfjax's dependencies compute nothing, so blanks take
their place where they are not installed.
"""

import importlib.util
import sys
from unittest import mock

for _name in ("jaxtyping", "tqdm"):
    if _name not in sys.modules and importlib.util.find_spec(_name) is None:
        sys.modules[_name] = mock.MagicMock(name=_name)
