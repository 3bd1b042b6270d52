"""`compare`, `monitor` and `changes`: whether tables differ, how much, and where. Start at `api.py`.

The rows of the two tables together are the *pooled* rows. A column's bin edges divide it into *cells*, so rows are an
array of cell numbers with shape (columns, rows). A *projection* is a family of lattices, over some of the columns, in
which both tables are counted. A *labelling* says which of the pooled rows belong to the second table.

Bin edges and projections are chosen from the pooled rows alone. That keeps a permutation test valid.
"""
