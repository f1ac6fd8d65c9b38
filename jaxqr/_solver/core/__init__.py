"""What both engines share: the problem, its solution and proof, and the algorithms."""
