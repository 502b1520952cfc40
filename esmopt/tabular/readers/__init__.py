"""Reading the tables that people keep in files, and writing predictions."""
