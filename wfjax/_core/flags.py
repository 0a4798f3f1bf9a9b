"""Arguments that are true or false."""

import numpy as np


def read_flag(value: object, argument: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{argument}` must be True or False, not {value!r}.")
    return bool(value)
