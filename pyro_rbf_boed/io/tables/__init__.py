"""Read numeric tables as people and spreadsheets save them."""

from .table import Table, read_tables
from .text import read_text

__all__ = ["Table", "read_tables", "read_text"]
