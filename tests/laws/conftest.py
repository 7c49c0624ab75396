"""Each law is a test that takes a `seed`, from which it draws its whole case.

An ordinary run tries the few seeds that the test's `seeds` mark asks for. A long run tries others, for every law:

    XQCVX_LAW_SEEDS=1000:1500 pytest tests/laws -n 2
"""

import os


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        (count,) = metafunc.definition.get_closest_marker("seeds").args
        first, last = map(int, os.environ.get("XQCVX_LAW_SEEDS", f"0:{count}").split(":"))
        metafunc.parametrize("seed", range(first, last))
