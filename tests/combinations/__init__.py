"""Cases that cover every pair of options of `fit`, `predict`, `validate` and `map`, with their checks."""
