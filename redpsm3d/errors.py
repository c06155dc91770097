"""The error and the warning that tell a user about their input."""


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the remedy.

    Example:
        >>> try:
        ...     rp.golden_angles(0)
        ... except rp.InputError as error:
        ...     print(error)
        The number of views must be a positive whole number, not 0.
    """


class InputWarning(UserWarning):
    """Input that is unusual but could be meant.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always", category=rp.InputWarning) as caught:
        ...     geometry = rp.Geometry.parallel(np.arange(180), (1, 16))
        >>> print(caught[0].message)
        The angles run from 0 to 179, ... If they are degrees, pass np.deg2rad(angles).
    """
