"""What is kept on disk: the journal, checkpoints and Parquet results."""
