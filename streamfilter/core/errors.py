"""The one error that users can mend."""


class InputError(ValueError):
    """Bad input or usage. Commands print the message and exit with code 2."""
