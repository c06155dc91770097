"""The error and the warning that tell a user about their input."""


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that is unusual but could be meant."""
