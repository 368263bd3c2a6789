"""How work is run: NumPy or JAX, threads, devices and small matrices. Nothing of the paper."""
