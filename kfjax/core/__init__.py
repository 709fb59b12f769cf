"""The equations, small linear algebra, records and text. Nothing here knows how work runs."""
