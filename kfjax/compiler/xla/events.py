"""Telling a listener whether work got a kernel or the fallback, through `jax.monitoring`."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax

_KERNEL, _FALLBACK = "/kfjax/kernel", "/kfjax/fallback"


def note_kernel(device: str) -> None:
    """A kernel for this kind of `device` is called, or is put into a program."""
    jax.monitoring.record_event(_KERNEL, detail=device)


def note_fallback(reason: object) -> None:
    """The scan is put into a program in place of a kernel."""
    jax.monitoring.record_event(_FALLBACK, detail=str(reason))


class Heard(NamedTuple):
    """The device of each kernel, and the reason for each fallback."""

    kernels: list[str]
    fallbacks: list[str]


@contextlib.contextmanager
def listening() -> Iterator[Heard]:
    """Collect what is noted in any thread. A program that was compiled earlier notes nothing."""
    heard = Heard([], [])

    def listen(event: str, **details: str | int) -> None:
        if event in (_KERNEL, _FALLBACK):
            (heard.kernels if event == _KERNEL else heard.fallbacks).append(str(details["detail"]))

    jax.monitoring.register_event_listener(listen)
    try:
        yield heard
    finally:
        jax.monitoring.unregister_event_listener(listen)
