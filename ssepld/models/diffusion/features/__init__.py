"""What is learnt of a diffusion by trying it, and the automatic guide that is built on that.

`scouts` find its wells and, with `pace`, its step. `far` looks beyond them, and `linearising` finds
the nearest linear system. `prospects` gathers all this for one bias. A guide's `layout` follows the
pilots' samples, and `family` offers it to the fit.
"""
