"""Data in parts: on disk, on several devices, or on several hosts."""
