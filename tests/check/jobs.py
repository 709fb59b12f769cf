"""Jobs for the device's benchmark that go wrong. Its workers import them from here."""

import os
import threading


def right(name, _):
    yield {"how": "first", "status": "ok", "difference": float("nan")}
    if name == "fit":
        threading.Event().wait()
    if name == "fit_em":
        os.abort()
    if name == "fit_parameters":
        raise RuntimeError("no such device")
    yield {"how": "second", "status": "ok"}
