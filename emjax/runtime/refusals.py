"""The error for input that emjax declines. It imports no JAX."""


class RefusalError(ValueError):
    """emjax declines this input, for the reason given.

    Code that tries several things, such as `select`, moves on after a refusal. Any other
    `ValueError` comes from a bug, in emjax or in a user's code, and must reach the caller.
    """
