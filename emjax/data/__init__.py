"""`Data`, the frames and files that it comes from, and the blocks that it is cut into.

Narwhals reads every frame (`frames`). `Data` holds a large sparse or mapped matrix as it is, and it
is converted a batch at a time (`unloaded`). The names of columns and levels, a formula's coding, a
survey's design and a table's pandas index stay on the `Data`, and `Data.unnamed` drops them before
anything compiles.
"""
