"""This folder holds the types and the wording that the reader's steps share.

Read its files in this order:

    context.py    what to read, and with which options
    sheet.py      a file's cells, as they pass from step to step
    wording.py    pieces of notes and errors
    findings.py   what is wrong with a table, and the error that says so
"""
