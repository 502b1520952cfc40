"""The table classifier's model file."""
