"""How often the default intervals cover, on designs where the textbook ones fall short."""
