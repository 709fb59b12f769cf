"""One loop over time on an accelerator, for work that is not one kernel as a whole."""
