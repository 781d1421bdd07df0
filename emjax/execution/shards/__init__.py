"""Data in shards: on disk, on several devices, or on several hosts.

A stream (`streamed`) and a mesh (`mesh`) each offer one operation, `total`, which adds a function
of `Blocks` over their shards. Derivatives are taken within a shard, never across `total`. Both
begin with a `scan`, which finds the one form that holds every batch, and both recut the batches
into `chunks` of one shape.
"""
