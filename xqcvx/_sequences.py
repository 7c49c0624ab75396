"""An even spread of numbers without randomness."""

from xqcvx._types import Array


def golden(count: Array, offset: float = 0.0) -> Array:
    """Steps of the golden ratio round [0, 1). Every run of them is nearly even, and no period lines up with them."""
    return (count * 0.6180339887498949 + offset) % 1.0
