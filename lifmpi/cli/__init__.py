"""The commands. Each turns its flags into a request for `workflows/`, and prints the result. Start with `main.py`."""
