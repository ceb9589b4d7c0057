"""What kernels are built from: compilation, random numbers, hashing and vector lanes."""
