"""What every layer needs from the machine: errors, the log, threads, memory, compiled kernels."""
