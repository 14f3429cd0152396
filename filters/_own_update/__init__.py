"""Running a user's update, plain or `@compiled`, inside the compiled loop."""
