"""A model's likelihood and its gradient as a shared library, for programs in C and C++."""
