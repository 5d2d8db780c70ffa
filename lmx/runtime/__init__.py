"""How kernels run: precision, compilation, chunks, threads, devices and progress. Internal."""
