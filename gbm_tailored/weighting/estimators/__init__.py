"""From scores and predictions to estimates. Nothing here knows a model."""
