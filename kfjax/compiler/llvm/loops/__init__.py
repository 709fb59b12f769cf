"""Blocks as loops in LLVM's text.

`fusion` decides which blocks are stored, and `layout` how. Each of those is filled by a `Nest`: a
function with loops over tiles, whose code is the same for any size. `emitter` calls them in turn.
"""
