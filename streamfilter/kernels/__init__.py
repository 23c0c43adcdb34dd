"""What compiled code is made of: SIMD values, small matrices, elementary functions and random numbers."""
