"""The paper's method, which alternates between S-steps and α-steps."""
