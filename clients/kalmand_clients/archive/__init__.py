"""What the daemon published, kept as GeoParquet: `export parquet` writes it, and the console reads it."""
