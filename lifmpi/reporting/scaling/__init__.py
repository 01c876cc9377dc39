"""A scaling study. `results.py` has its figures, `text.py` its tables and advice, and `files.py` writes its folder."""
