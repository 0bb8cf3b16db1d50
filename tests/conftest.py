import os

# The tests run two at a time, so BLAS threads would only fight. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
