"""A traced program for one run, rewritten as arithmetic on the single entries of its arrays.

Slices, transposes and the like only move entries about, so they leave nothing behind, and nor do
known zeros and ones. What remains is the same for any number of runs side by side, which is what
the lanes of a vector or the threads of a GPU can take.

A program with large matrices holds each of them in one entry instead; see `blocks` and `large`.

To give entries another primitive, add a `Rule` to `operations.RULES`, and an operation to the
generated programs of the tests. Without a rule in `large` too, it writes large arrays out.
"""
