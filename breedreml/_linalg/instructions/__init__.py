"""What kernels call that numba lacks, written as LLVM instructions. These modules are imported only to compile."""
