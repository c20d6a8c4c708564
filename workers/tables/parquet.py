"""Parquet files."""

from workers.errors import describe
from workers.tables.reading import Rows, Table, Unreadable, numbered


def read(table: Table) -> Rows:
    import pyarrow.parquet

    try:
        return numbered(pyarrow.parquet.read_table(table.path).to_pylist())
    except pyarrow.ArrowException as error:
        raise Unreadable(f"is not a Parquet file ({describe(error)}).") from None
