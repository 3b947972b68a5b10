"""The one package that knows Numba's and LLVM's insides: decorators, records, lanes and the cache."""
