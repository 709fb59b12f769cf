"""The same work by dynamax, as a function of a kfjax model and its data."""

import jax

from benchmarks import peer_dynamax, plain
from benchmarks.cases import Case


def dynamax(work, size):
    """For the `work` of one of `benchmarks.cases`."""
    if work == "unscented":
        return jax.jit(peer_dynamax.radar(work))

    @jax.jit
    def linear(model, y):
        fields = plain.fields_of(model)
        G, own = fields["G"], fields["Q"].ndim == 3
        function = peer_dynamax.function(Case("", "", work, per_run=own, **vars(size)))
        found = function(fields | {"Q": plain.state_noise(fields)}, y)
        return [G.T @ found[0] @ G, found[1]] if work == "gradient" else found

    return linear
