"""Mixed models: regressions in which each group has its own intercept and slopes."""
