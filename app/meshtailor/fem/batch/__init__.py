"""Many small systems of one pattern at once, with the samples in the lanes of SIMD registers."""
