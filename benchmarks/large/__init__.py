"""Models of more than a dozen states: how fast they are, and how long their first calls take."""
