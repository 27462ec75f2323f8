"""Step 2 turns a file's bytes into a `Sheet` of cells, or into a `Table` if they hold an array.

Each format has a module with a `read` function, and a file goes through only one of them. For a
CSV file, read `dialect.py` (the encoding and the delimiter) and then `text.py`. The others are:

    tables        workbook.py, arff.py, parquet.py, json_records.py, stata_sas_spss.py
    arrays        numpy_files.py, sparse_matrix.py, anndata.py, hdf5.py, leaf.py
    in memory     in_memory.py, for arrays and data frames that come from Python

`image_columns.py` turns images into rows of pixels for those formats that hold them.

Roles are step 4's job, with two exceptions: a table with a whole image or vector in one column
(`in_memory.py` and `parquet.py`), and an .h5ad file. They have no sheet of features, so they find
their labels, sites and groups here.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.step1_bytes.unpack import FORMAT_BY_SUFFIX

if TYPE_CHECKING:
    from fedkr.data.reader.shared.sheet import Sheet
    from fedkr.data.table import Table


def read_cells(source: SourceFile, context: ReadContext) -> "Table | Sheet":
    """Read a file with the module for its format, which is imported only now."""
    format_module = import_module(f"{__name__}.{FORMAT_BY_SUFFIX[source.suffix]}")
    return format_module.read(source, context)
