"""The one boundary between users and compiled code.

It reads and checks a user's rows, cuts them into chunks, calls compiled code, and checks the result. Past it, an array
is NumPy's if its values are known, and JAX's if it is traced. So the floors below it need only choose a library.
"""
