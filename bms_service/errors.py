"""The one error that users are meant to see."""


class UserError(ValueError):
    """Bad arguments, configuration or files. The message names the cause and the fix."""
