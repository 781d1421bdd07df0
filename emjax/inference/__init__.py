"""Standard errors and summaries."""
