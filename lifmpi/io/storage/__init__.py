"""lifmpi's own files, which every later release must read: saved fits (`fit_file.py`) and `checkpoint.py`."""
