"""From a formula and a data frame to checked arrays: the rows, the columns and their names."""
