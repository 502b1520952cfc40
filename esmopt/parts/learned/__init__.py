"""A kernel whose distances are learned from the labels, and the class scores that it gives."""
