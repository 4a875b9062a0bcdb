"""What `--out` writes: JSON, CSV files and a page that needs no internet."""
