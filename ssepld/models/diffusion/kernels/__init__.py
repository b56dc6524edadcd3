"""The compiled dynamics.

Clones move in blocks. Each array of a block holds a row for each coordinate and a *lane* for each
clone, so that the innermost loops vectorise. No lane ever reads another.
"""
