"""Just-in-time compilation. Every use of Numba's private parts, and of LLVM, is in this folder."""
