"""`fit` and its result, which join fitting to inference."""
