"""jaxqr beside its peers. Usage: python -m benchmarks.speed [WORD ...]"""
