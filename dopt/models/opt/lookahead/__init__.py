"""LL-OPT: each cut is chosen from the counts of a few levels below it.

One *look* at a region takes three steps. `counting` counts its rows in every region of a `lattice`, `scoring` runs
the OPT recursion on those counts, and `cuts` commits the best cuts to the tree. Then `splitting` moves the rows into
the halves, which get looks of their own.

`subtree` repeats this on rows that fit in memory, and leaves the smallest regions to `twigs`. `crown` does it at the
top of the tree, where the rows come in chunks that `routing` sorts into regions.
"""
