"""Where and how kernels run: devices, cores, precision, and the kernels that are kept."""
