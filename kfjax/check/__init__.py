"""Whether each verb is right on this device, and whether it got a kernel there."""
