"""Reading and writing files: atomic writes, format versions and tables."""
