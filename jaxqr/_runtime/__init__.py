"""How arrays are computed: in NumPy or by compiled programs, on which cores, in how much memory."""
