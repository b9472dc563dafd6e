"""The experiments behind the commands. Each takes values and returns a result, and prints nothing."""
