"""What a manager of access may see and name. The admin and the REST API share it."""
