"""All of `@compiled`: compiling a user's methods, checking them, and wording numba's refusals."""
