"""The operations as a kernel in C++, for CPUs, and its binding."""
