"""What brings rows and runs the phases on blocks of users: this process, or Spark."""
