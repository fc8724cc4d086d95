"""Pickling for objects that hold the user's functions, classes or modules."""

import pickle

import cloudpickle


class Portable:
    """Pickles by value whatever a fresh process could not import, such as a lambda."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))
