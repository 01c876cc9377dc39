"""A fit as text, pictures and a page. Start at `text.py` for the terminal, and at `report.py` for the page.

The ranks compute a bounded summary of the data (`report_data.py`, from `residuals.py` and `variograms/`). The master
draws it (`plots/`), adds the captions (`sections.py`), and writes the HTML (`page.py`, `formula.py`).
`scaling/` does the same for a scaling study.
"""
