"""The algorithm for −tr with the nuclear norm: a factor of few columns, and no dense matrix."""
