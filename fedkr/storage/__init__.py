"""This folder holds what fedkr writes, and the safe ways to write it and read it back.

Read the files in this order:

1. `atomic` replaces a file in one step, and `folder_locks` keeps two runs out of one folder.
2. `archive` reads and writes versioned .npz and JSON files, and `typed_json` checks stored JSON.
3. `spreadsheets` writes CSV that is safe to open.
4. `model_file` saves a model, with its `schema` of columns and any `study_results`.
5. `run_folder` holds all that a run writes, and `options_file` the options that it was given.
"""
