"""Plain NumPy and SciPy versions of the mathematics, written without pacjax."""
