"""What each kind of device can run, how work is lowered for it, and how that is checked."""
