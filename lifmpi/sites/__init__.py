"""The store of sites: their order, their neighbours and their filters.

Start with `tree.py`, the canonical order, and `store.py`, which says what a rank holds. `sorting.py` builds the tree,
and `neighbours.py` searches it.
"""
