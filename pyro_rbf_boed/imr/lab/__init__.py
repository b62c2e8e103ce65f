"""The laboratory's side: measured records, fits to them, and designs in its own terms."""
