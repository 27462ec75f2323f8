"""The HTML report. pages.py puts the sections, one to a file, in order."""
