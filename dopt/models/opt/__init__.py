"""Counts to partitions, in the unit cube.

A *region* is a box that is reached from the cube by *cuts*, each of which halves one axis at its midpoint. The two
*halves* of a cut are its low *side*, 0, and its high side, 1. A region's `cuts` say how often each axis has been cut,
and their sum is its depth. Where `depth` is an array, it holds those cuts along each axis.

A row's place along an axis is a uint32 *code*, which is its coordinate times 2³². So the side that a row takes at the
next cut of an axis is one bit of its code: the highest bit for the first cut, and one lower for each cut after it.
If rows have weights, those are one more column of whole numbers after the p columns of codes.

Long kernels keep their state in arrays, and return to Python after each *quantum* of work. That is where progress is
reported, arrays grow and Ctrl-C takes effect. Kernels often cast an index to an unsigned type, which spares numba's
test for a negative one.
"""
