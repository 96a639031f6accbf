"""Scripts that measure pacjax. Each runs as `python -m benchmarks.NAME` from the checkout."""
