"""What makes CuPy take few launches: generated kernels, cuFFT plans and cuBLAS products."""
