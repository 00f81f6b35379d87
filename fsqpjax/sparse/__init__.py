"""The sparse path: the same iteration, on matrices with a fixed pattern."""

from fsqpjax.sparse import sensitivity  # noqa: F401  (it registers the sparse KKT system)
