"""The compiled tracker. Everything here is a kernel or a record that kernels read."""
