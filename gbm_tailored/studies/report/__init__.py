"""Show a result as text or as plots. Nothing here fits anything."""
