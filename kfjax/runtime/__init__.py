"""How a call is run: `plan` decides, and `execute` carries it out. None of it is mathematics."""
