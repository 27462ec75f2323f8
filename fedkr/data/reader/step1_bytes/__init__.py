"""Step 1 turns a path into a `SourceFile`, whose bytes are unpacked and within a size limit.

Its one file, `unpack.py`, also says which format each ending stands for.
"""
