"""Any incomplete-data problem, and the classic ones."""
