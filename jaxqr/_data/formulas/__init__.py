"""From a formula's text to its terms, and from those to the values of their factors."""
