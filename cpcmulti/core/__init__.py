"""Pure tensor functions: scores, sorted tables, ranks, ragged batches and null laws."""
