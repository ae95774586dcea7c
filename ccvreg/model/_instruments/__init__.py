"""The model with instruments, and its formula."""
