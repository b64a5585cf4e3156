"""Test processes share what JAX has compiled, collect garbage less often, and heed Ctrl-C."""

import gc
import os
import signal
import tempfile

if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="cmg_spiel-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"

gc.set_threshold(50_000, 20, 100)

# A shell's background job inherits an ignored SIGINT, under which the tests of Ctrl-C would hang.
signal.signal(signal.SIGINT, signal.default_int_handler)
