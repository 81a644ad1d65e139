"""Read and validate what users pass. Nothing here knows a rule or a model."""
