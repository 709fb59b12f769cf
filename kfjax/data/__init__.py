"""The boundary: lists, NumPy and pandas become checked arrays, with their axes declared."""
