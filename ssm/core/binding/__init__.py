"""How a model's methods become hooks that the compiled loop can call."""
