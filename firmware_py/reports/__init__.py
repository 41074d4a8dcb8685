"""Laboratory analyses, and the printable reports of those, of a cycle and of a shift."""
