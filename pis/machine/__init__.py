"""All that leans on the insides of Numba and LLVM: compiling, the cache, packs, calls by address, vector maths."""
