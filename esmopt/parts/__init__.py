"""The parts of a formulation: size terms, losses, norms, kernels and shapes."""
