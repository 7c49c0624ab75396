"""The locks that a fork waits for."""

import os
import threading

from numba.core.compiler_lock import global_compiler_lock

# Held while a thread imports a library late, or builds a problem in cvxpy, which is not thread safe.
GLOBAL_STATE = threading.RLock()

# A child has only the thread that forked it, so work that another had half done would stay locked for ever.
# A fork therefore waits for both locks. It takes them in the reverse of this order.
if hasattr(os, "register_at_fork"):
    for _lock in (global_compiler_lock, GLOBAL_STATE):
        os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
