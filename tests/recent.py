"""Keeping results under the arrays that they were computed from."""

import hashlib
from collections import OrderedDict


def digests(arrays):
    return tuple((x.shape, hashlib.sha1(x.tobytes()).digest()) for x in arrays)


class Recent:
    """The latest results of some work."""

    def __init__(self, most):
        self._most = most
        self._results = OrderedDict()

    def get(self, arrays, others, work):
        """The result for these arrays and other hashable inputs. `work` makes it if it is new."""
        key = (*digests(arrays), *others)
        if key not in self._results:
            self._results[key] = work()
            if len(self._results) > self._most:
                self._results.popitem(last=False)
        self._results.move_to_end(key)
        return self._results[key]
