"""The one error that users are meant to see."""


class InputError(ValueError):
    """This is raised for input that cannot be used. Its message names the file, the place, the cause and the remedy."""


class TooShortError(InputError):
    """A taught pass holds too little to be learnt."""


class UnknownOptionError(InputError, TypeError):
    """A keyword that the call does not take."""
