"""From a `TargetRequest` to the targets that are kriged. Start with `planning.py`. Every step is collective."""
