"""How a call is run: `planning` decides, and the rest carries that out. None is mathematics."""
