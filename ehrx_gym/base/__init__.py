"""What every part uses and no part owns: array types, checks of input, files, and progress."""
