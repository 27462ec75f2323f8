"""The reader turns one file, or one table in memory, into one `Table`.

Start with `driver.py`, which calls the six steps in order:

    step1_bytes/    a path -> a `SourceFile`, unpacked and within its size limit
    step2_cells/    its bytes -> a `Sheet` of cells, by the file's format
    step3_header/   -> a `Sheet` of the data rows alone, under their names
    step4_roles/    -> `ColumnRoles`: which columns are features, the label and so on
    step5_values/   -> a `Table` of numbers
    step6_checks/   -> that `Table` with its notes, or one error that names every fault

A step imports only earlier steps, `shared/`, and the files directly in `fedkr/data/`.

Two kinds of input take a shorter way. A format that holds an array, such as .npz, gives a `Table`
in step 2, and needs no sheet unless an option or a model picks among its columns. And
`large_text.py` does steps 2 and 3 faster for a large, regular text file.

A site whose file holds an array must not have to load pyarrow. So the driver imports the modules
that need it inside its functions, and no step's `__init__.py` imports the step's files.
"""
