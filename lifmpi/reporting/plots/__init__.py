"""The pictures, drawn on one rank with matplotlib. Start at `canvas.py`; `frame.py` draws values on a map."""
