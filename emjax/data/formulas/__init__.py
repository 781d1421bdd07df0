"""Tables to matrices by formulas, through Formulaic (Wilkinson & Rogers 1973).

`storage` gives each column one storage, `parsing` finds what a formula reads, `variables` computes
each variable, `sides` has Formulaic code and multiply them, and `rows` chooses the rows.
"""
